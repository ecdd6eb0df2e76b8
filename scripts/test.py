"""Set up `.venv` and run the tests. Arguments go to pytest; `-n 0` runs them in one process."""

import os
import subprocess
import sys

from _venv import ROOT, prepare

MOST_WORKERS = 4  # each one compiles the kernels and loads ANDES for itself

if __name__ == "__main__":
    python = prepare("test")
    # The workers already fill the cores; threaded BLAS would only fight them.
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # With `worksteal` they start far apart in the suite, so they seldom compile the same kernel.
    workers = ["-n", str(min(cores, MOST_WORKERS)), "--dist", "worksteal"]
    command = [str(python), "-m", "pytest", *workers, *sys.argv[1:]]
    sys.exit(subprocess.call(command, cwd=ROOT, env={**os.environ, **threads}))
