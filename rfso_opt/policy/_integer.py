"""The exact optimum for q in {0, 1}, by enumeration with dominance."""

import numpy as np

from rfso_opt._core.rates import Rates

_MAX_STATES = 1 << 19
_MAX_WORK = 20_000_000


def integer_optimum(rates: Rates, lam: float) -> float | None:
    """The largest tau of any binary q, or None if the enumeration outgrows its budget.

    A state is the (arrival, departure) sum of the threshold allocation at `lam` with some blocks
    flipped. A flip lowers λ·arrival + (1 − λ)·departure, which bounds the throughput, by the
    block's |margin|. States are dropped once that bound is below the best throughput seen, or
    once another state is as good in both sums.
    """
    margin = lam * rates.access - (1 - lam) * rates.backhaul_rf
    listens = margin >= 0
    arrival = np.array([rates.access[listens].sum()])
    departure = np.array([rates.backhaul_rf[~listens].sum() + rates.backhaul_fso.sum()])
    best, work = min(arrival[0], departure[0]), 0
    for block in np.argsort(np.abs(margin), kind="stable"):
        bound = lam * arrival + (1 - lam) * departure
        flippable = bound - abs(margin[block]) > best * (1 + 1e-12)
        if not flippable.any():
            break
        sign = -1 if listens[block] else 1
        arrival = np.append(arrival[flippable], arrival[flippable] + sign * rates.access[block])
        departure = departure[flippable]
        departure = np.append(departure, departure - sign * rates.backhaul_rf[block])
        best = max(best, np.minimum(arrival, departure).max())
        order = np.lexsort((-departure, -arrival))
        arrival, departure = arrival[order], departure[order]
        undominated = np.append(True, departure[1:] > np.maximum.accumulate(departure)[:-1])
        arrival, departure = arrival[undominated], departure[undominated]
        work += len(arrival) + 100
        if len(arrival) > _MAX_STATES or work > _MAX_WORK:
            return None
    return float(best) / rates.blocks
