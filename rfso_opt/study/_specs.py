"""What study, gap and export files share: loading, and lists or ranges of values."""

import json
import os
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from rfso_opt._core.errors import InputError, quote
from rfso_opt._core.files import PathLike
from rfso_opt._core.limits import MAX_SCENARIOS, check_seed
from rfso_opt.scenario._parameters import Scenario, as_dict
from rfso_opt.scenario._schema import Number, Table, Whole, one_of, validated
from rfso_opt.scenario._toml import naming, read_toml

Spec = PathLike | Mapping[str, Any]
Seed = Annotated[int, BeforeValidator(check_seed)]
_RANGE_KEYS = {"from", "to", "count", "scale"}


def _plain(value: Any) -> Any:
    if isinstance(value, Scenario):
        return as_dict(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, range):
        return list(value[: MAX_SCENARIOS + 1])
    if isinstance(value, Mapping):
        return dict(value)
    raise InputError(f"{quote(value)} is not a number, text, list or table")


def load_spec(spec: Spec) -> tuple[dict[str, Any], PathLike | None]:
    """A file's or a dict's keys as plain JSON values, and the file's name if there is one."""
    path = spec if isinstance(spec, str | os.PathLike) else None
    if path is None and not isinstance(spec, Mapping):
        raise InputError(f"expected a TOML file's name or a dict, not {type(spec).__name__}")
    values = spec if path is None else read_toml(path)
    with naming(path):
        return json.loads(json.dumps(values, default=_plain)), path


class Range(Table):
    start: Annotated[Number, Field(alias="from")]
    to: Number
    count: Annotated[Whole, Field(ge=1, le=MAX_SCENARIOS)] | None = None
    scale: Annotated[str, one_of("scale", ("linear", "log"))] = "linear"

    @model_validator(mode="after")
    def _positive_for_log(self) -> Self:
        if self.scale == "log" and min(self.start, self.to) <= 0:
            raise ValueError("a log range needs positive ends")
        return self

    def at(self, share: float) -> float:
        """The value that lies this share of the way from one end to the other."""
        if self.scale == "log":
            return float(self.start * (self.to / self.start) ** share)
        return self.start + (self.to - self.start) * share


def choices(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any] | Range]]:
    """The dotted keys of a `[sweep]` or `[draw]` table, each with its list or range."""
    for name, value in table.items():
        key = prefix + name
        if isinstance(value, list):
            if not value:
                raise InputError(f"{key}: the list is empty")
            yield key, value
        elif not isinstance(value, Mapping):
            raise InputError(
                f"{key}: give a list or a range such as {{ from = 1, to = 2 }}, not "
                f"{quote(value)}; a single value belongs in [scenario]"
            )
        elif {"from", "to"} & value.keys():
            with naming(key):
                if stray := value.keys() - _RANGE_KEYS:
                    raise InputError(
                        f"a range has from, to, count and scale, not {quote(min(stray))}"
                    )
                yield key, validated(Range, value)
        else:
            yield from choices(value, key + ".")
