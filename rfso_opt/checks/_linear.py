"""A certificate for any linear program, from its data and a primal-dual pair."""

import numpy as np

from rfso_opt._core.linear import LinearProgram
from rfso_opt._core.rates import Floats

# In the scaled program one block is worth about 1, so this only matters for an optimum of 0.
_SMALLEST_OBJECTIVE = 1e-3


def primal_residual(program: LinearProgram, x: Floats) -> float:
    """The worst violation of a row, bound or integrality, relative to the terms involved."""
    excess = program.matrix @ x - program.rhs
    excess[: program.equalities] = np.abs(excess[: program.equalities])
    rows = excess / np.maximum(abs(program.matrix) @ np.abs(x) + np.abs(program.rhs), 1.0)
    bounds = np.maximum(program.lower - x, x - program.upper) / np.maximum(np.abs(x), 1.0)
    whole = x[list(program.integers)]
    return float(np.concatenate([[0.0], rows, bounds, np.abs(whole - np.rint(whole))]).max())


def certify_linear(program: LinearProgram, x: Floats, y: Floats) -> tuple[float, dict[str, float]]:
    """The duality gap cost·x − (dual objective), and the residuals of the optimality conditions.

    With reduced costs d = cost + matrixᵀ·y, the dual objective is −rhs·y + Σ min(d·lower,
    d·upper). A reduced cost that points to an infinite bound is a stationarity residual.
    """
    reduced = program.cost + program.matrix.T @ y
    bound = np.where(reduced > 0, program.lower, program.upper)
    bounded = np.isfinite(bound)
    dual = float(reduced[bounded] @ bound[bounded] - program.rhs @ y)
    gap = float(program.cost @ x) - dual
    scale = max(float(np.abs(program.cost) @ np.abs(x)), _SMALLEST_OBJECTIVE)
    slackness = np.abs(y) @ np.abs(program.rhs - program.matrix @ x)
    slackness += np.abs(reduced[bounded]) @ np.abs(x - bound)[bounded]
    negative = np.max(-y[program.equalities :], initial=0.0)
    return gap, {
        "feasibility": primal_residual(program, x),
        "dual_domain": float(negative / np.max(np.abs(y), initial=1.0)),
        "stationarity": float(np.abs(reduced[~bounded]) @ np.maximum(np.abs(x[~bounded]), 1))
        / scale,
        "slackness": float(slackness) / scale,
        "gap": abs(gap) / scale,
    }
