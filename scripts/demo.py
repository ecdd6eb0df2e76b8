"""Set up `.venv` and run the demo: place six PMUs on the 39-bus case, estimate from them, and damp a swing."""

import subprocess
import sys

from _venv import ROOT, prepare

if __name__ == "__main__":
    arguments = ["run", "ieee39-chain", "-o", "results/demo", "--force", *sys.argv[1:]]
    sys.exit(subprocess.call([str(prepare()), "-m", "cosim", *arguments], cwd=ROOT))
