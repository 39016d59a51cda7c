"""Each claim that the paper makes about its figure."""

from pathlib import Path

import numpy as np
import pytest

import rfso_opt as ro


@pytest.fixture(scope="module")
def figure():
    result = ro.sweep(Path(__file__).parents[2] / "studies" / "paper.toml")
    assert result.verified.all()
    return result.set_index(scenario=["distance_m", "weather_attenuation_db_per_km"]).unstack()


@pytest.mark.parametrize("distance", [1000, 2000])
def test_the_claims_about_each_curve(figure, distance):
    curve = figure.sel(distance_m=distance)
    proposed, mixed, conventional = (
        curve[f"throughput{s}"].values for s in ("", "_fso_only", "_rf_only")
    )
    clear = (curve.weather_attenuation_db_per_km < curve.critical_attenuation_db_per_km).values
    assert 0 < clear.sum() < 40
    # Below a critical attenuation FSO forwards everything, and the two protocols coincide.
    assert ((curve.case == "fso_suffices").values == clear).all()
    np.testing.assert_allclose(curve.lam[clear], 1, atol=1e-7)
    np.testing.assert_allclose(proposed[clear], mixed[clear], rtol=1e-8)
    # Above it, mixed RF/FSO relaying falls to zero; the proposed protocol to a positive floor.
    assert (proposed[~clear] > mixed[~clear]).all()
    assert (np.diff(mixed[~clear]) < 0).all()
    assert mixed[-1] < 1e-6
    assert (np.diff(proposed) < 1e-5).all()
    assert proposed[0] - 100 > proposed[-1] == pytest.approx(proposed[-2])
    # Conventional relaying ignores the weather, and loses even when FSO is gone.
    assert np.ptp(conventional) == 0
    assert proposed.min() > 1.05 * conventional[0]


def test_at_20_db_per_km_the_rf_backhaul_is_needed_at_2_km_but_not_at_1(figure):
    near, far = figure.critical_attenuation_db_per_km.values[:, 0]
    assert far < 20 < near
    assert ro.critical_attenuation(ro.Scenario(distance_m=2000)) == far
    for factor in (0.9999, 1.0001):
        rates = ro.sample(ro.Scenario(weather={"attenuation_db_per_km": far * factor}))
        assert (ro.threshold(rates).case == "fso_suffices") == (factor < 1)


def test_critical_attenuation_at_its_ends():
    assert ro.critical_attenuation(ro.Scenario(fso={"bandwidth_mhz": 100}), 100) == 0
    assert ro.critical_attenuation(ro.Scenario(users={"rate": 99}), 100) == np.inf
