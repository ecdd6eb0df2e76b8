"""Set up `.venv` and run the demo: a fault and a line trip on the 39-bus case."""

import subprocess
import sys

from _venv import ROOT, prepare

if __name__ == "__main__":
    arguments = ["run", "ieee39-fault-trip", "-o", "results/demo", "--force", *sys.argv[1:]]
    sys.exit(subprocess.call([str(prepare()), "-m", "cosim", *arguments], cwd=ROOT))
