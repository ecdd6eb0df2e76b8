"""What a calibration asks its user to change, in words."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from cosim.errors import listing

_NO_CHANGE = {
    "valid": "Change nothing: the model as it is follows the recording.",
    "failed": "Change nothing on the strength of this fit. Look into the likely cause, and calibrate again.",
}
_VALIDATED = "Nothing was fitted. To learn which values to change, calibrate without --validate."


class Advice(NamedTuple):
    opening: str
    changes: list[str]
    closing: str = ""


def _change(row: dict[Any, Any]) -> str:
    before, after = row["before"], row["after"]
    unit = f" {row['unit']}".rstrip()
    return (
        f"{'Raise' if after > before else 'Lower'} {row['parameter']} ({row['meaning']}) from {before:.4g} to "
        f"{after:.4g}{unit}, by {abs(after / before - 1):.1%}." + f" Note: {row['note']}." * bool(row["note"])
    )


def advice(status: str, parameters: pd.DataFrame) -> Advice:
    """Of one generator's rows. A change is named if the given value lies outside the fit's 95% interval."""
    fitted = parameters[parameters["fitted"]]
    if status in _NO_CHANGE or not len(fitted):
        return Advice(_NO_CHANGE.get(status, _VALIDATED), [])
    is_clear = ~fitted["before"].between(fitted["low"], fitted["high"])
    if not is_clear.any():
        return Advice("No value needs changing: each given one lies within the 95% interval of its fit.", [])
    clear = fitted[is_clear].to_dict("records")
    clear.sort(key=lambda row: -abs(row["after"] - row["before"]) / max(row["std"], 1e-300))
    opening = "Change these, the surest first:"
    if status == "rough":
        opening = "The fit is rough, so these values only imitate the unit better, and may not be its own:"
    rest = fitted["parameter"][~is_clear]
    closing = f"The recordings do not show that {listing(rest, 'or')} is wrong. " * bool(len(rest))
    closing += "The values were fitted together, so apply them together: overrides.toml has them all."
    return Advice(opening, [_change(row) for row in clear], closing)
