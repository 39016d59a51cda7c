import matplotlib.pyplot as plt
import numpy as np
import pytest

import rfso_opt as ro
from tests.helpers import CASES, from_rows

KAPPA = "weather.attenuation_db_per_km"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")]
)
def test_one_solve_gets_three_panels(rates, tmp_path, suffix, start):
    result = ro.solve(rates)
    plane, dual, path = ro.plot(result, tmp_path / f"f.{suffix}").axes
    assert (tmp_path / f"f.{suffix}").read_bytes().startswith(start)
    x, y = plane.lines[0].get_xydata()[1]
    assert y / (x + y) == pytest.approx(result.lam.item())
    assert dual.lines[0].get_ydata().min() == pytest.approx(result.tau.item())
    assert path.lines[-1].get_ydata()[-1] == pytest.approx(result.lam.item(), abs=1e-4)
    assert plane.get_xlabel() == "access rate (bit/symbol)"


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("error")
def test_degenerate_solves_can_be_drawn_on_a_given_ax(name):
    _, ax = plt.subplots()
    assert ro.plot(ro.solve(from_rows(CASES[name][0])), ax=ax).axes == [ax]
    assert sum(len(points.get_offsets()) for points in ax.collections) == len(CASES[name][0])


def test_curves_show_the_data_with_bands_and_leave_failures_blank():
    result = ro.sweep({"blocks": 60, "sweep": {"users.count": [4, 11], KAPPA: [1, 10, 100]}})
    ax = ro.plot.curves(result)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.throughput[:3])
    assert np.isnan(ax.lines[3].get_ydata()).all()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == result.throughput_ci_high.max()
    assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "throughput (Mbit/s)")


def test_two_long_axes_make_a_heat_map():
    result = ro.sweep(
        {"blocks": 20, "sweep": {"distance_m": range(1000, 1700, 100), KAPPA: range(0, 60, 10)}}
    )
    mesh = ro.plot(result).axes[0].collections[0]
    np.testing.assert_array_equal(mesh.get_array(), result.throughput.values.reshape(7, 6).T)
    with pytest.raises(ro.InputError, match="did you mean 'distance_m'"):
        ro.plot(result, x="distance")


def test_users_names_stay_text(tmp_path):
    names = [r"$\nonsense{$", "_hidden <b>"]
    result = ro.sweep({"blocks": 20, "seeds": 2, "scenarios": [{"name": name} for name in names]})
    labels = ro.plot(result, tmp_path / "f.png").axes[0].get_xticklabels()
    assert [label.get_text().replace(r"\$", "$").strip() for label in labels] == names


@pytest.mark.parametrize(
    ("kind", "panels"),
    [("solver", 3), ("integrality", 1), ("iteration", 3), ("sampling", 1), ("queue", 1)],
)
def test_every_gap_study_has_a_table_and_a_figure(cli, here, kind, panels):
    (here / "g.toml").write_text(
        "[gaps]\n" + "reference_blocks = 500" * (kind in ("sampling", "queue"))
    )
    outcome = cli(
        "gaps", kind, "g.toml", "--blocks", 10, "--blocks", 40, "--replications", 2, "--out", "g.nc"
    )
    assert outcome.status == 0
    assert "Fitted exponents" in outcome.out
    assert cli("plot", "g.nc", "--out", "g.svg").status == 0
    assert len(ro.plot(ro.load("g.nc")).axes) == panels


def test_other_results(rates, here):
    (here / "w.csv").write_text("time,vsby\n2020-01-01 00:00,0\n2020-01-01 01:00,9\n")
    assert len(ro.plot(ro.site("w.csv", blocks=50)).axes[0].patches) == 3
    assert ro.plot(ro.simulate(rates, buffer=99)).axes[0].lines[1].get_ydata()[0] == 99
    assert len(ro.plot(ro.solve(rates, formulation="fixed")).axes) == 1
    with pytest.raises(ro.InputError, match="no figure"):
        ro.plot(rates)
    with pytest.raises(ro.InputError, match=r"\.png"):
        ro.plot(ro.solve(rates), "f.doc")
