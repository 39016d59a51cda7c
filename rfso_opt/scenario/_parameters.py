"""`Scenario`: every parameter of the paper's Table I.

The ranges are far wider than any real system. They keep every derived SNR finite.
"""

import copy
import json
import os
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from rfso_opt._core.errors import InputError, quote
from rfso_opt._core.files import PathLike
from rfso_opt._core.limits import MAX_ANTENNAS, MAX_BLOCKS
from rfso_opt.scenario._schema import (
    Number,
    Table,
    Whole,
    dotted_keys,
    explain,
    one_of,
    power_twin,
    unknown_key,
)
from rfso_opt.scenario._toml import naming, read_toml
from rfso_opt.scenario._weather import (
    VISIBILITY_MODELS,
    WEATHERS,
    interpolated_cn2,
    visibility_attenuation,
)

DETECTORS = ("zf", "mmse", "mmse_sic", "adaptive")
_PER_USER = ("distance_m", "power_mw", "rate")
_WEATHER_SOURCES = ("name", "attenuation_db_per_km", "visibility_km")

_Count = Annotated[Whole, Field(ge=1, le=MAX_ANTENNAS)]
_Coherence = Annotated[Whole, Field(ge=1, le=MAX_BLOCKS)]
_Size = Annotated[Number, Field(ge=1e-3, le=1e9)]
_Power = Annotated[Number, Field(ge=0, le=1e12)]
_Decibels = Annotated[Number, Field(ge=-200, le=200)]
_NonNegative = Annotated[Number, Field(ge=0, le=1e9)]


def _per_user(number: Any) -> BeforeValidator:
    """Validate one value or a list of them, so that an error speaks of the value alone."""
    adapter = cache(lambda: TypeAdapter(number))

    def validate(value: Any) -> Any:
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            return tuple(adapter().validate_python(each) for each in value)
        return adapter().validate_python(value)

    return BeforeValidator(validate)


_PerUser = float | tuple[float, ...]


class Users(Table):
    """Distance, power and rate (bit/symbol): one value for all, or one per user."""

    count: _Count = 5
    distance_m: Annotated[_PerUser, _per_user(_Size)] = 400.0
    power_mw: Annotated[_PerUser, _per_user(Annotated[Number, Field(gt=0, le=1e12)])] = 200.0
    rate: Annotated[_PerUser, _per_user(Annotated[Number, Field(gt=0, le=1000)])] = 8.0

    @model_validator(mode="after")
    def _one_per_user(self) -> Self:
        for name in _PER_USER:
            if (given := len(self.each(name))) != self.count:
                raise ValueError(
                    f"users.{name} has {given} values but users.count is {self.count}; "
                    "give one value, or one per user"
                )
        return self

    def each(self, name: str) -> tuple[float, ...]:
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,) * self.count


class Relay(Table):
    antennas: _Count = 10
    detector: Annotated[str, one_of("detector", DETECTORS)] = "zf"
    rf_power_mw: _Power = 2000.0
    fso_power_mw: _Power = 40.0


class Destination(Table):
    antennas: _Count = 10


class Rf(Table):
    bandwidth_mhz: _Size = 20.0
    wavelength_mm: _Size = 85.7
    reference_distance_m: _Size = 60.0
    path_loss_exponent: Annotated[Number, Field(ge=0, le=10)] = 3.5
    noise_density_dbm_per_mhz: _Decibels = -114.0
    noise_figure_db: _Decibels = 5.0
    user_gain_dbi: _Decibels = 0.0
    relay_rx_gain_dbi: _Decibels = 8.0
    relay_tx_gain_dbi: _Decibels = 10.0
    destination_gain_dbi: _Decibels = 15.0
    access_rice_factor: _NonNegative = 0.0
    backhaul_rice_factor: _NonNegative = 4.0
    access_fading_power: _Size = 1.0
    backhaul_fading_power: _Size = 1.0
    coherence_blocks: _Coherence = 1


class Fso(Table):
    bandwidth_mhz: _Size = 1000.0
    wavelength_nm: _Size = 1550.0
    noise_variance_a2: Annotated[Number, Field(ge=1e-60, le=1e9)] = 1e-14
    responsivity_a_per_w: _Size = 0.5
    divergence_mrad: _Size = 2.0
    aperture_radius_cm: _Size = 10.0
    coherence_blocks: _Coherence = 1


class Weather(Table):
    """A named weather, an attenuation or a visibility, as given. Light fog if none is."""

    name: Annotated[str | None, one_of("weather", tuple(WEATHERS))] = None
    attenuation_db_per_km: _NonNegative | None = None
    visibility_km: _NonNegative | None = None
    visibility_model: Annotated[str, one_of("visibility model", VISIBILITY_MODELS)] = "kim"
    cn2: Annotated[Number, Field(ge=0, le=1e-9)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_source(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        given = [key for key in _WEATHER_SOURCES if values.get(key) is not None]
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        return values if given else {**values, "name": "light_fog"}


class Scenario(Table):
    """One system: validated, immutable and hashable. Defaults are Table I at 2 km in light fog.

    >>> Scenario(distance_m=1000, weather="haze", users={"count": 4})
    """

    distance_m: _Size = 2000.0
    weather: Weather = Field(default_factory=Weather)
    users: Users = Field(default_factory=Users)
    relay: Relay = Field(default_factory=Relay)
    destination: Destination = Field(default_factory=Destination)
    rf: Rf = Field(default_factory=Rf)
    fso: Fso = Field(default_factory=Fso)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**overridden({}, values))
        except ValidationError as error:
            raise explain(error, Scenario) from None

    @model_validator(mode="after")
    def _zero_forcing_fits(self) -> Self:
        if self.relay.detector == "zf" and self.users.count > self.relay.antennas:
            raise ValueError(
                f"ZF cannot separate {self.users.count} users with {self.relay.antennas} relay "
                "antennas; lower users.count, raise relay.antennas or set relay.detector to mmse"
            )
        return self

    @classmethod
    def from_toml(cls, path: PathLike, changes: Mapping[str, Any] | None = None) -> "Scenario":
        """Read a scenario file, and apply `changes` (dotted keys) before validating it."""
        values = read_toml(path)
        with naming(path):
            values = overridden({}, values)
        values = overridden(values, changes or {})
        with naming(f"{path} with {', '.join(changes)} changed" if changes else path):
            return cls(**values)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> "Scenario":
        """A changed copy: `replace(distance_m=1000)` or `replace({"users.count": 4})`."""
        return Scenario(**overridden(as_dict(self), {**(changes or {}), **more}))

    @property
    def attenuation_db_per_km(self) -> float:
        """The FSO attenuation, however the weather was given."""
        weather = self.weather
        if weather.attenuation_db_per_km is not None:
            return weather.attenuation_db_per_km
        if weather.visibility_km is not None:
            return visibility_attenuation(
                weather.visibility_km, self.fso.wavelength_nm, weather.visibility_model
            )
        return WEATHERS[str(weather.name)][0]

    @property
    def cn2(self) -> float:
        """The refractive-index structure parameter in m^(−2/3), however the weather was given."""
        if self.weather.cn2 is not None:
            return self.weather.cn2
        if self.weather.name is not None:
            return WEATHERS[self.weather.name][1]
        return interpolated_cn2(self.attenuation_db_per_km)


@cache
def _known_keys() -> frozenset[str]:
    return frozenset(dotted_keys(Scenario))


def as_dict(scenario: Scenario) -> dict[str, Any]:
    return scenario.model_dump(exclude_none=True)


def as_json(scenario: Scenario) -> str:
    return json.dumps(as_dict(scenario), separators=(",", ":"))


def flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested tables as (dotted key, value) pairs."""
    for key, value in values.items():
        if isinstance(value, BaseModel):
            value = value.model_dump(exclude_none=True)
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def check_key(key: str) -> None:
    if key not in _known_keys():
        raise unknown_key(key, Scenario)


def overridden(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Nested scenario values with `changes` applied; only the keys are checked.

    A change displaces what it competes with in `base`: its dBm or mW twin, or the other ways of
    giving the weather. Rivals within `changes` stay, for validation to refuse.
    """
    values = {key: copy.copy(value) for key, value in base.items()}
    flat = {("weather.name" if key == "weather" else key): v for key, v in flattened(changes)}
    for key, value in flat.items():
        check_key(key)
        section, _, name = key.rpartition(".")
        if not section and key != "distance_m":
            raise InputError(f"{key} must be a table of keys, not {quote(value)}")
        table = values.setdefault(section, {}) if section else values
        rivals = _WEATHER_SOURCES if name in _WEATHER_SOURCES else (power_twin(name) or "",)
        for rival in rivals:
            if f"{section}.{rival}" not in flat:
                table.pop(rival, None)
        table[name] = value
    return values


def as_scenario(scenario: object) -> Scenario:
    """A `Scenario` from one, from its keys, from its file, or the default for None."""
    if isinstance(scenario, Scenario):
        return scenario
    if scenario is None or isinstance(scenario, Mapping):
        return Scenario(**(scenario or {}))
    if isinstance(scenario, str | os.PathLike):
        return Scenario.from_toml(scenario)
    raise InputError(f"expected a Scenario, not {type(scenario).__name__}")
