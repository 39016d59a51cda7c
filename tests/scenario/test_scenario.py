import pickle

import numpy as np
import pytest

import rfso_opt as ro
from rfso_opt.scenario._toml import parse_settings


def test_is_immutable_hashable_and_picklable():
    scenario = ro.Scenario(users={"count": 2, "rate": np.array([4, 6])})
    with pytest.raises(ValueError, match="frozen"):
        scenario.users.count = 3
    assert {pickle.loads(pickle.dumps(scenario))} == {scenario}
    assert scenario.users.rate == (4, 6)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"distanse_m": 1}, "did you mean 'distance_m'"),
        ({"distance": 1}, "did you mean 'distance_m'"),
        ({"users": {"cuont": 1}}, "did you mean 'users.count'"),
        ({"detector": "zf"}, "did you mean 'relay.detector'"),
        ({"weather": "light_frog"}, "did you mean 'light_fog'"),
        ({"weather": {"visibility_km": 1, "attenuation_db_per_km": 1}}, "only one of"),
        ({"distance_m": float("nan")}, "distance_m: must be a finite"),
        ({"distance_m": -1}, "distance_m: must be greater"),
        ({"distance_m": True}, "must be a number"),
        ({"users": 5}, "must be a table"),
        ({"users": {"count": 2.5}}, "users.count: must be a valid integer"),
        ({"users": {"count": 11}}, "ZF cannot separate 11 users with 10"),
        ({"users": {"rate": [1, 2]}}, "2 values but users.count is 5"),
        ({"users": {"count": 2, "power_mw": [1, -2]}}, "users.power_mw: must be greater"),
        ({"users": {"power_mw": 1, "power_dbm": 0}}, "not both"),
        ({"relay": {"antennas": 10**6}}, "256"),
    ],
)
def test_bad_values_name_their_cause(values, message):
    with pytest.raises(ro.InputError, match=message):
        ro.Scenario(**values)


def test_a_change_displaces_its_rivals():
    scenario = ro.Scenario(weather="haze", users={"power_mw": 5})
    changed = scenario.replace({"users.power_dbm": 20, "weather.attenuation_db_per_km": 20})
    assert changed.users.power_mw == pytest.approx(100)
    assert changed.cn2 / 1e-15 == pytest.approx(3)
    assert changed.replace(weather="haze").attenuation_db_per_km == 4.2


def test_cn2_is_log_log_between_the_weathers_and_held_at_the_ends():
    def cn2(attenuation):
        return ro.Scenario(weather={"attenuation_db_per_km": attenuation}).cn2 / 1e-15

    expected = [50, (17 * 3) ** 0.5, 1]
    assert [cn2(0), cn2((4.2 * 20) ** 0.5), cn2(500)] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "expected"), [("kim", [340, 85, 34, 10, 4]), ("kruse", [272, 60, 21, 9, 4])]
)
def test_visibility_models(model, expected):
    weathers = [{"visibility_km": km, "visibility_model": model} for km in (0.05, 0.2, 0.5, 1, 2)]
    assert [round(ro.Scenario(weather=w).attenuation_db_per_km) for w in weathers] == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding):
    text = '# café\r\nweather =\xa0"Heavy Fog"\r\n[relay]\r\ndetector = "MMSE-SIC"\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    expected = ro.Scenario(weather="heavy_fog", relay={"detector": "mmse_sic"})
    assert ro.Scenario.from_toml(tmp_path / "s.toml") == expected


def test_settings_apply_before_a_file_is_validated(tmp_path):
    (tmp_path / "s.toml").write_text("users.count = 12")
    with pytest.raises(ro.InputError, match=r"s\.toml: ZF cannot"):
        ro.Scenario.from_toml(tmp_path / "s.toml")
    changes = parse_settings(["relay.antennas = 12", "weather=haze"])
    assert ro.Scenario.from_toml(tmp_path / "s.toml", changes).weather.name == "haze"
