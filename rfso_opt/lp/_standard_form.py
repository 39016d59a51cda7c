"""A linear model as matrices, scaled so that the solver never sees the rates' unit."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution
from scipy import sparse
from scipy.sparse.linalg import lsmr

from rfso_opt._core.linear import LinearProgram
from rfso_opt._core.rates import Floats


@dataclass(frozen=True)
class Scaled:
    """Here x is divided by `column`, the rows are times `row`, the cost times `objective`."""

    program: LinearProgram
    row: Floats
    column: Floats
    objective: float


class StandardForm:
    """The matrices of a linear CVXPY problem, and which constraint and variable owns which part."""

    def __init__(self, problem: cp.Problem) -> None:
        data, self._chain, self._inverse = problem.get_problem_data(cp.HIGHS, ignore_dpp=True)
        self._problem, stuffed = problem, data["param_prob"]
        columns = len(data["c"])
        lower, upper = (
            np.full(columns, free) if data[key] is None else np.array(data[key], dtype=float)
            for key, free in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
        )
        binary = data["bool_vars_idx"]
        lower[binary], upper[binary] = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1)
        matrix = sparse.csr_array(data["A"])
        matrix.eliminate_zeros()
        integers = (*binary, *data["int_vars_idx"])
        self.program = LinearProgram(
            data["c"], matrix, data["b"], data["dims"].zero, lower, upper, integers
        )
        self.offset = float(stuffed.apply_parameters()[1])
        self.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        ends = np.cumsum([constraint.size for constraint in stuffed.constraints], dtype=int)
        self.rows = {
            constraint.id: slice(end - constraint.size, end)
            for constraint, end in zip(stuffed.constraints, ends, strict=True)
        }
        self.columns = {
            variable.id: slice(start := stuffed.var_id_to_col[variable.id], start + variable.size)
            for variable in stuffed.variables
        }

    def magnitudes(self) -> tuple[Floats, Any, Any]:
        """RMS coefficient by (constraint, variable), the cost last; and each row's and column's."""
        rows, columns = self.program.matrix.shape
        row_owner, column_owner = np.full(rows + 1, len(self.rows)), np.zeros(columns, int)
        for owner, parts in ((row_owner, self.rows), (column_owner, self.columns)):
            for index, part in enumerate(parts.values()):
                owner[part] = index
        entries = sparse.vstack(
            [self.program.matrix, sparse.csr_array(self.program.cost[None])]
        ).tocoo()
        shape = len(self.rows) + 1, len(self.columns)
        cell = row_owner[entries.row] * shape[1] + column_owner[entries.col]
        squares = np.bincount(cell, entries.data**2, shape[0] * shape[1])
        counts = np.bincount(cell, minlength=shape[0] * shape[1])
        return np.sqrt(squares / np.maximum(counts, 1)).reshape(shape), row_owner[:-1], column_owner

    def scaled(self, unitless: int) -> Scaled:
        """One factor per constraint and per variable, by least squares on the log magnitudes.

        Variable `unitless` (q) and the integer ones keep their scale. A change of unit then shifts
        the factors and leaves the scaled program as it was.
        """
        magnitude, row_owner, column_owner = self.magnitudes()
        constraints, variables = np.nonzero(magnitude)
        equations = np.arange(len(constraints))
        count = len(magnitude)
        design = sparse.lil_array((len(equations), count + len(self.columns)))
        design[equations, constraints] = design[equations, count + variables] = 1.0
        free = np.append(np.ones(count), [key != unitless for key in self.columns])
        free[count + column_owner[list(self.program.integers)]] = 0.0
        target = -np.log(magnitude[constraints, variables])
        logs = lsmr(design.tocsr() * free, target, atol=1e-14, btol=1e-14, maxiter=10_000)[0]
        factors = np.exp(logs * free)
        row, column = factors[row_owner], factors[count + column_owner]
        program = self.program
        objective = 1 / (np.abs(program.cost * column).max() or 1.0)
        scaled = LinearProgram(
            program.cost * column * objective,
            sparse.diags_array(row) @ program.matrix @ sparse.diags_array(column),
            program.rhs * row,
            program.equalities,
            program.lower / column,
            program.upper / column,
            program.integers,
        )
        return Scaled(scaled, row, column, float(objective))

    def assign(self, x: Floats) -> None:
        """Give the problem's own variables the values x."""
        solution = Solution("optimal", float(self.program.cost @ x) + self.offset, {0: x}, None, {})
        steps = list(zip(self._chain.reductions, self._inverse, strict=True))[:-1]
        for reduction, inverse in reversed(steps):
            solution = reduction.invert(solution, inverse)
        for variable in self._problem.variables():
            variable.save_value(solution.primal_vars[variable.id])


def as_problem(program: LinearProgram) -> tuple[cp.Problem, Any]:
    """A CVXPY problem for the program, and its variable. The constraints follow the row order."""
    whole = [np.array(program.integers)] if program.integers else False
    x = cp.Variable(len(program.cost), bounds=[program.lower, program.upper], integer=whole)
    split = program.equalities
    rows = [program.matrix[:split] @ x == program.rhs[:split]] if split else []
    if split < len(program.rhs):
        rows.append(program.matrix[split:] @ x <= program.rhs[split:])
    return cp.Problem(cp.Minimize(program.cost @ x), rows), x
