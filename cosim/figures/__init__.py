"""Figures and the report."""

from cosim.common.interrupts import held

with held():  # if its set-up is interrupted, this extension aborts Python at exit
    import matplotlib.ft2font  # noqa: F401
