import csv
import json
from pathlib import Path

import numpy as np
import pytest
from common import DATA, checked

import cosim


def test_eigenvalues_match_sauer_and_pai():
    with open(DATA / "ieee9" / "reference.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["set"] == "sauer_pai_table_8_1"]
    book = np.array([complex(float(row["value"]), float(row["value_imag"])) for row in rows])
    book = np.concatenate([book, book[book.imag > 0].conj()])
    ours = cosim.modes("ieee9", constant_power=True, overrides={"governors": False}).eigenvalues
    assert len(ours) == len(book) == 21
    distances = abs(ours[:, None] - book)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 0.01


@pytest.mark.parametrize("case", ["ieee9", "ieee39", "ieee68"])
def test_modes_match_an_independent_model(case):
    found = cosim.modes(case)
    least = found.table.iloc[0]
    assert least["frequency"] == pytest.approx(
        checked(case, "base case", "least damped mode frequency"), abs=1e-3
    )
    assert 100 * least["damping_ratio"] == pytest.approx(
        checked(case, "base case", "least damped mode damping"), abs=0.01
    )
    assert found.eigenvalues[1].real == pytest.approx(
        checked(case, "base case", "largest real part"), abs=1e-3
    )
    np.testing.assert_allclose(found.participation.sum(axis=1), 1)


def test_inter_area_modes_with_and_without_governors():
    swings = (
        cosim.modes("ieee68").table.query("swing_share > 0.3 and frequency > 0.2").sort_values("frequency")
    )
    for number, mode in enumerate(swings[:4].itertuples(), 1):
        assert mode.frequency == pytest.approx(
            checked("ieee68", "base case", f"mode {number} frequency"), abs=1e-3
        )
        assert 100 * mode.damping_ratio == pytest.approx(
            checked("ieee68", "base case", f"mode {number} damping"), abs=0.01
        )
    bare = cosim.modes("ieee68", overrides={"governors": False}).table
    slowest = bare[abs(bare["frequency"] - 0.4) < 0.002].iloc[0]
    assert 100 * slowest["damping_ratio"] == pytest.approx(
        checked("ieee68", "no governors", "0.400 Hz"), abs=0.01
    )


def test_the_command(command):
    status, printed = command("modes", "ieee9", "--json", "--set", "classical=true", "--plot", "modes.pdf")
    frequencies = sorted(mode["frequency"] for mode in json.loads(printed)["modes"])
    assert status == 0 and frequencies == pytest.approx(
        [1.383, 2.126], abs=0.01
    )  # Anderson and Fouad's 8.7 and 13.4 rad/s
    assert Path("modes.pdf").stat().st_size > 1000
