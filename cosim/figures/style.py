"""The look that every figure shares."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

# Okabe and Ito's colour-blind-safe set, without its yellow, which vanishes on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
TRUTH_COLOUR = "#000000"
CORRUPTED_COLOUR = "#E69F00"
EVENT_COLOUR = "#666666"
WIDTH = 7.0  # inches: both columns of a journal page
COLUMN_WIDTH = 3.5

RC: dict[Any, Any] = {
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.0,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "text.parse_math": False,  # a user's name may hold a dollar sign
    "text.usetex": False,
}
# Publishers refuse Matplotlib's default Type 3 fonts. These are read on saving, not on drawing.
_SAVE_RC: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42}
# Matplotlib's settings belong to the whole process, so two threads would restore each other's.
_DRAWING = threading.RLock()


class PaperFigure(Figure):
    """A figure that pyplot does not track until it is shown, so it needs no display and no closing."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with _DRAWING, matplotlib.rc_context(_SAVE_RC):
            super().savefig(*args, **kwargs)

    def show(self, warn: bool = True, *, block: bool | None = None) -> None:
        """In a window. In a script it waits until that is closed."""
        from matplotlib import pyplot

        def itself(*_: Any, **__: Any) -> Figure:
            return self

        if not (self.canvas.manager and pyplot.fignum_exists(self.canvas.manager.num)):
            pyplot.figure(FigureClass=cast(Any, itself))
        pyplot.show(block=block)

    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure although pyplot was never imported."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


@contextmanager
def paper_figure(height: float = 3.2, width: float = WIDTH, font_size: float = 9) -> Iterator[Figure]:
    """Give a new figure (size in inches), with the shared style in force inside the block only."""
    with _DRAWING, matplotlib.rc_context(RC | {"font.size": font_size}):
        yield PaperFigure(figsize=(width, height), layout="constrained")


def line_style(index: int) -> dict[str, Any]:
    """Colour and dash of the `index`-th curve; the first 28 all differ."""
    turn, colour = divmod(index, len(PALETTE))
    return {"color": PALETTE[colour], "linestyle": DASHES[turn % len(DASHES)]}
