"""Write a linear model as an MPS or LP file, through HiGHS."""

from pathlib import Path

import highspy
import numpy as np
from scipy import sparse

from rfso_opt._core.errors import InputError
from rfso_opt._core.files import PathLike, atomic_write
from rfso_opt._core.rates import Floats
from rfso_opt.lp._program import Program
from rfso_opt.lp._solvers import CVXPY_LOCK
from rfso_opt.lp._standard_form import StandardForm


def _names(parts: dict[int, slice], known: dict[int, str], prefix: str, count: int) -> list[str]:
    """`x_q(3)` and `c_duty`: the prefix keeps users' names apart from the formats' keywords."""
    names = [f"{prefix}{index}" for index in range(count)]
    for key, part in parts.items():
        if key in known:
            stem, size = f"{prefix}_{known[key]}", part.stop - part.start
            names[part] = [stem] if size == 1 else [f"{stem}({index})" for index in range(size)]
    return names


def _row_factors(form: StandardForm) -> Floats:
    """Powers of ten for rows with coefficients so far from 1 that a reader would drop them."""
    magnitude, row_owner, _ = form.magnitudes()
    high = magnitude.max(axis=1)
    low = np.where(magnitude > 0, magnitude, np.inf).min(axis=1)
    extreme = (high > 0) & ((low < 1e-3) | (high > 1e6))
    factors = np.ones(len(high))
    factors[extreme] = 10.0 ** -np.rint(np.log10(low[extreme] * high[extreme]) / 2)
    return np.asarray(factors[row_owner])


def write_program(model: Program, path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".mps", ".lp"):
        raise InputError(f"{path}: the name must end in .mps or .lp")
    with CVXPY_LOCK:
        problem = model._problem()
        if not problem.is_lp():
            raise InputError("only a linear model can be written as MPS or LP")
        form = StandardForm(problem)
    program, factors = form.program, _row_factors(form)
    matrix = (sparse.diags_array(factors) @ program.matrix).tocsc()
    rhs = program.rhs * factors
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = rows, columns = matrix.shape
    lp.sense_ = highspy.ObjSense.kMaximize if form.sense < 0 else highspy.ObjSense.kMinimize
    lp.col_cost_, lp.offset_ = form.sense * program.cost, form.sense * form.offset
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_ = np.where(np.arange(rows) < program.equalities, rhs, -np.inf)
    lp.row_upper_ = rhs
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    if program.integers:
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[int(whole)] for whole in np.isin(range(columns), program.integers)]
    lp.row_names_ = _names(form.rows, {c.id: n for n, c in model.constraints.items()}, "c", rows)
    lp.col_names_ = _names(
        form.columns, {v.id: n for n, v in model.variables.items()}, "x", columns
    )
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    with atomic_write(path) as temporary:
        steps = highs.passModel(lp), highs.writeModel(str(temporary))
        if highspy.HighsStatus.kError in steps:
            raise InputError(f"{path}: HiGHS could not write it; rescale the rates towards 1")
