"""The data card: a README that says what a dataset is."""

from __future__ import annotations

import json
from collections import Counter
from pathlib import Path

import netCDF4
import pandas as pd

from cosim.common.files import markdown_table
from cosim.common.netcdf import opened
from cosim.common.types import Array
from cosim.experiments import balancing
from cosim.experiments.folder import Stored, shard_path
from cosim.experiments.labels import NOTE_BREAK
from cosim.figures.style import line_style, paper_figure

_MOST_PLOTS, _MOST_CURVES, _MOST_NOTES = 6, 16, 20


def _curves(shard: netCDF4.Dataset, run: int) -> tuple[Array, str]:
    """(time, curve), and what they are."""
    slot = shard["run"][:].tolist().index(run)
    if "measured" in shard.variables:
        chosen = [k for k, name in enumerate(shard["channel"][:]) if name.endswith((".vm", ".vr"))]
        return shard["measured"][slot][:, chosen[:_MOST_CURVES]], "Measured V (pu)"
    if "vm" in shard.variables:
        return shard["vm"][slot][:, :_MOST_CURVES], "|V| (pu)"
    return shard["valid"][slot][:, None], "valid"


def _plot(folder: Path, examples: pd.DataFrame, path: Path) -> None:
    with paper_figure(height := 0.6 + 1.5 * len(examples)) as figure:
        figure.set_layout_engine(None)  # finding the margins would take as long as drawing
        margins = {
            "left": 0.11,
            "right": 0.98,
            "bottom": 0.45 / height,
            "top": 1 - 0.25 / height,
            "hspace": 0.3,
        }
        axes = figure.subplots(len(examples), sharex=True, squeeze=False, gridspec_kw=margins)[:, 0]
        for axis, row in zip(axes, examples.to_dict("records"), strict=True):
            with opened(shard_path(folder, row["shard"])) as shard:
                time, (curves, label) = shard["time"][:], _curves(shard, row["run"])
            for number, curve in enumerate(curves.T):
                axis.plot(time, curve, linewidth=0.6, **line_style(number))
            axis.set_title(f"Run {row['run']}: {row['class']}", y=1.0)
            axis.set_ylabel(label)
        axes[-1].set_xlabel("Time (s)")
        figure.savefig(path, dpi=110, pil_kwargs={"compress_level": 1})


def common_notes(stored: Stored, index: pd.DataFrame) -> list[tuple[str, int]]:
    """The first of each kind, and how many runs have one, commonest first. A kind's notes differ only in numbers."""
    if (column := stored.spec._column("notes")) not in index:
        return []
    notes = index[column].fillna("").str.split(NOTE_BREAK, regex=False).explode()
    kinds = notes[notes != ""].groupby(notes[notes != ""].str.replace(r"[-\d.]+", "", regex=True), sort=False)
    return sorted(((own.iloc[0], own.index.nunique()) for _, own in kinds), key=lambda pair: -pair[1])


def cautions(stored: Stored, index: pd.DataFrame) -> list[str]:
    """What one should know before training on it."""
    spec, found = stored.spec, []
    if cause := stored.manifest.get("stopped"):
        found.append(f"It stopped early, and is not balanced: {cause}")
    if tallies := stored.tallies:
        advice = f"Weigh each by `{spec._column('weight')}` to get those rates back."
        if not balancing.keeps_every_group(spec, tallies):
            advice = "One kind was not kept at all, so no weight gives those rates back."
        found.append(f"{balancing.summary(len(index), tallies)} {advice}")
    if (decided := spec._column("decided")) in index and (count := int((~index[decided]).sum())):
        found.append(
            f"{count:,} runs are labelled stable but end too soon to tell. `{decided}` is false for them."
        )
    if not spec.training:
        found.append(
            f"A comparison with seed = {spec.seed} has the same noise and draws as these runs. "
            "To train an estimator that will be compared, make the dataset with training = true."
        )
    return found


def write_card(stored: Stored, target: Path, index: pd.DataFrame) -> None:
    folder, manifest, notes = stored.folder, stored.manifest, common_notes(stored, index)
    with opened(next(iter(stored.paths.values()))) as shard:  # xarray would first import Dask
        variables = [
            (name, ", ".join(v.dimensions), v.units, v.long_name)
            for name, v in shard.variables.items()
            if v.ndim > 1
        ]
        sizes = ", ".join(
            f"{len(axis)} of {name}" for name, axis in shard.dimensions.items() if name != "run"
        )
        events = ", ".join(f"{code} {name}" for code, name in enumerate(shard["event"].flag_meanings.split()))
    counts = pd.crosstab(index["class"], index["split"]).join(pd.crosstab(index["class"], index["outcome"]))
    failures = index.loc[index["outcome"] == "failed", "reason"].value_counts()[:10]
    if tallies := stored.tallies:  # of the draws, since a balance keeps none
        failures = pd.Series(
            dict(sum((Counter(tally["failures"]) for tally in tallies), Counter()).most_common(10))
        )
    examples = index[index["outcome"] != "failed"].drop_duplicates("class")[:_MOST_PLOTS]
    if len(examples):
        _plot(folder, examples, target / "samples.png")
    parts = [
        "# A simulated PMU dataset",
        f"{len(index):,} runs, made by cosim. Every label comes from the simulation. Sizes: {sizes}.",
        *cautions(stored, index),
        "## Classes",
        markdown_table(["class", *counts.columns], counts.itertuples()),
        *([markdown_table(["Reason for failure", "Runs"], failures.items())] if len(failures) else []),
        *(
            ["## Notes", markdown_table(["The first of its kind", "Runs"], notes[:_MOST_NOTES])]
            if notes
            else []
        ),
        "## Variables",
        markdown_table(["Name", "Dimensions", "Unit", "Meaning"], variables),
        f"Per unit is on 100 MVA. Frames that a run did not reach are NaN, and not `valid`. "
        f"The codes of `event` are: {events}.",
        "`index.csv` has a row a run, with all that was drawn for it. Times are in s, `peak_angle_spread` in rad, "
        "`lowest_frequency` (of the centre of inertia) in Hz and `lowest_voltage` in pu. "
        "The margin is (360° − δ) / (360° + δ), where δ is the widest spread of the rotor angles.",
        *(["## Samples", "![The first run of each class](samples.png)"] if len(examples) else []),
        "## Versions",
        markdown_table(["Library", "Version"], manifest["versions"].items()),
        "## Spec",
        "\n".join(f"    {line}" for line in json.dumps(manifest["spec"], indent=1).splitlines()),
    ]
    (target / "README.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
