import io
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from synthetic_run import awkward_runs, dataset

import cosim
from cosim.errors import InputError
from cosim.figures.plots import figures


def curve(figure, label):
    return next(line for line in figure.axes[0].lines if line.get_label() == label).get_ydata()


def test_angles_are_degrees_from_the_centre_of_the_machines_in_service():
    data = dataset(frames=2, estimators=())
    data["truth"][:, :, 0] = np.radians([[60, 30, 0], [60, 30, np.nan]])
    assert curve(figures(data)["angles"], "gen1") == pytest.approx([60 - 120 / 6, 60 - 120 / 3])


def test_whole_turns_are_not_drawn_as_error_or_as_spread():
    data = dataset()
    data["estimate"][0, :, 1, 0] += 4 * np.pi
    assert np.abs(curve(figures(data, "gen2")["errors"], "Estimator ukf")).max() < 0.01
    assert np.abs(curve(figures(data.drop_vars(["truth", "vm", "va"]))["angles"], "gen2")).max() < 10


def test_band_is_the_95_percent_interval():
    band = figures(dataset())["errors"].axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(1.96 * 0.002, rel=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", awkward_runs())
def test_awkward_runs_are_drawn(name):
    drawn = figures(awkward_runs()[name])
    absent = {"no estimators": {"estimates", "errors"}, "recording": {"errors"}}.get(name, set())
    assert set(drawn) == {"angles", "speeds", "frequency", "voltages", "estimates", "errors"} - absent
    list(drawn.values())[-1].savefig(io.BytesIO(), format="svg")


def test_pdf_embeds_truetype_and_no_setting_leaks():
    before = matplotlib.rcParams.copy()
    pdf = io.BytesIO()
    figures(dataset(estimators=(r"_$\nonsense$",)))["estimates"].savefig(pdf, format="pdf")
    assert b"/FontFile2" in pdf.getvalue()
    assert matplotlib.rcParams.copy() == before


def test_unknown_generator_names_the_nearest():
    with pytest.raises(InputError, match="Did you mean gen2"):
        figures(dataset(), "gen22")


def labels(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_rounding_is_not_drawn_as_a_swing_and_a_figure_names_its_run():
    data = dataset()
    data["truth"][:] = 1 + 1e-10 * data["truth"]
    data["estimate"][:], data["estimate_std"][:], data["vm"][:] = (
        data["truth"] + 1e-13,
        0,
        1 + 1e-10 * data["vm"],
    )
    for name, figure in figures(data).items():
        assert min(np.ptp(axes.get_ylim()) for axes in figure.axes) > (9e-7 if name == "errors" else 9e-5), (
            name
        )
        assert figure.get_supxlabel().startswith("swing")


def test_the_nadir_and_rocof_are_those_of_the_centre_of_inertia_in_hertz():
    data = dataset(frames=301, estimators=())
    time = data["time"].values
    dip, swing = 1 - 0.01 * time * np.exp(1 - time / 2) / 2, 0.004 * np.sin(9 * time)
    data["truth"][:, :, 1] = dip[:, None] + swing[:, None] * [3, 0, -1]  # the inertias are 1, 2 and 3
    figure = figures(data)["frequency"]
    assert curve(figure, "Centre of inertia") == pytest.approx(50 * dip)
    rate = -0.25 * np.exp(0.75)
    assert labels(figure)[2:] == ["Nadir of 49.500 Hz at 2.00 s", f"RoCoF of −{-rate:.3f} Hz/s over 0.5 s"]
    assert labels(figures(data.isel(time=slice(51)))["frequency"])[2].startswith("Still falling")


@pytest.fixture(scope="module")
def two_areas():
    return cosim.modes("kundur")


def test_the_compass_of_the_inter_area_mode_sets_one_area_against_the_other(two_areas):
    mode = two_areas.table.query("swing_share > 0.3 and 0.4 < frequency < 0.8").index[0]
    lines = two_areas.compass(mode=mode).axes[0].lines
    tips = {line.get_label()[:4]: line.get_ydata()[1] * np.exp(1j * line.get_xdata()[1]) for line in lines}
    assert tips == pytest.approx(two_areas.shapes.loc[mode].to_dict())
    assert np.sign([(tips[f"gen{k}"] / tips["gen1"]).real for k in (2, 3, 4)]).tolist() == [1, -1, -1]
    for wrong in (-1, 99, 0.6, "first"):
        with pytest.raises(InputError, match="mode is a row of the table, from 0 to"):
            two_areas.compass(wrong)


def test_the_plane_holds_the_swings_and_what_is_unstable_between_lines_of_equal_damping(two_areas):
    swings = two_areas.table.query("swing_share > 0.3")
    for extra in ([], [3 + 40j]):
        plane = replace(two_areas, eigenvalues=np.append(two_areas.eigenvalues, extra)).plot(1).axes[0]
        (left, right), (_, top) = plane.get_xlim(), plane.get_ylim()
        assert all(
            left < s.real < right and s.imag < top for s in [*(swings.real + 1j * swings.imaginary), *extra]
        )
        assert extra or top < 1.5 * swings.imaginary.max()
        marks = [text for text in plane.texts if text.get_text().endswith("%")]
        assert len(marks) >= 3
        for text in marks:
            assert -text.xy[0] / np.hypot(*text.xy) == pytest.approx(float(text.get_text()[:-1]) / 100)
