"""A linear program as plain data, which `lp` solves and `checks` certifies."""

from dataclasses import dataclass
from typing import Any

from rfso_opt._core.rates import Floats


@dataclass(frozen=True)
class LinearProgram:
    """minimise cost·x subject to matrix·x ≤ rhs and lower ≤ x ≤ upper.

    The first `equalities` rows hold with equality. `matrix` is a SciPy sparse array.
    """

    cost: Floats
    matrix: Any
    rhs: Floats
    equalities: int
    lower: Floats
    upper: Floats
    integers: tuple[int, ...] = ()
