"""Check that cosim, installed from a wheel and from a git URL, runs beside a user's own packages.

Both are made from the last commit, each into a fresh environment. This needs git and takes a few minutes.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from _venv import ROOT, create, install, interpreter

SCENARIO = """\
case = "ieee9"
duration = 0.5
events = [{ type = "fault", bus = 7, at = 0.1, duration = 0.05 }]
"""

# The user's packages must still be theirs after cosim has loaded its own models and cases.
PROBE = """\
import pathlib, sys, cosim
assert pathlib.Path(cosim.__file__).resolve().is_relative_to(pathlib.Path(sys.prefix).resolve())
cosim.run("short.toml", engine="andes")
import cases, models
assert cases.OWNER == models.OWNER == "user"
"""


def run(*command: str | Path, cwd: Path) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    words = [str(word) for word in command]
    if subprocess.call(words, cwd=cwd, env=environment):
        sys.exit(f"Failed: {' '.join(words)}")


def build_wheel(python: Path, scratch: Path) -> str:
    run("git", "clone", "--quiet", ROOT, "source", cwd=scratch)
    run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", "dist", "./source", cwd=scratch)
    return str(next((scratch / "dist").glob("*.whl")))


def check(source: str, scratch: Path) -> None:
    create(scratch / "venv")
    python = interpreter(scratch / "venv")
    requirement = build_wheel(python, scratch) if source == "wheel" else f"git+{ROOT.as_uri()}"
    if not install(python, requirement):
        sys.exit(f"Failed: pip install {requirement}")
    project = scratch / "project"
    for package in ("models", "cases"):
        (project / package).mkdir(parents=True)
        (project / package / "__init__.py").write_text('OWNER = "user"\n')
    (project / "short.toml").write_text(SCENARIO)
    for engine in ("andes", "fast"):
        run(python, "-m", "cosim", "run", "short.toml", "--engine", engine, "-o", engine, cwd=project)
        for name in ("run.nc", "metrics.csv", "measurements.csv", "report.html"):
            if not (project / engine / name).is_file():
                sys.exit(f"Failed: the {engine} run wrote no {name}")
    run(python.with_name("cosim"), "run", "ieee9-fault", "--engine", "fast", "-o", "bundled", cwd=project)
    run(python, "-c", PROBE, cwd=project)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("wheel", "git"), help="check one way of installing")
    only = parser.parse_args().only
    for source in [only] if only else ["wheel", "git"]:
        with tempfile.TemporaryDirectory() as scratch:
            check(source, Path(scratch))
        print(f"Installed from {source}: ok", flush=True)


if __name__ == "__main__":
    main()
