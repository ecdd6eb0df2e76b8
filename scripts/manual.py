"""Set up `.venv` and build the manual's site in build/manual. Arguments go to sphinx-build."""

import subprocess
import sys

from _venv import ROOT, prepare

SITE = ROOT / "build" / "manual"

if __name__ == "__main__":
    # Every page is read afresh, so that a link to a heading that has gone is always noticed.
    arguments = ["-W", "--fresh-env", "--quiet", "-c", "docs", ".", str(SITE), *sys.argv[1:]]
    if status := subprocess.call([str(prepare("docs")), "-m", "sphinx", *arguments], cwd=ROOT):
        sys.exit(status)
    print(f"Open {SITE / 'index.html'}")
