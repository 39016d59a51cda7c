"""Problems with known answers, and solvers that share no code with the package."""

import itertools
import subprocess
import sys
import time

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st
from scipy.optimize import linprog

import rfso_opt as ro

SOLVERS = [name for name in ("ECOS", "CLARABEL", "HIGHS") if name in cp.installed_solvers()]
COMMAND = [sys.executable, "-m", "rfso_opt"]

# name: (rows of access, backhaul_rf, backhaul_fso; tau; lam_min; lam_max), each solvable by hand.
CASES = {
    "one block": ([(30, 50, 10)], 22.5, 0.625, 0.625),
    "all tied": ([(20, 30, 0)] * 4, 12, 0.6, 0.6),
    "fso suffices": ([(40, 60, 50), (32, 55, 50)], 36, 1, 1),
    "idle blocks suffice": ([(8, 30, 0), (0, 30, 0), (0, 28, 0), (16, 31, 0)], 6, 1, 1),
    "lambda not unique": ([(30, 10, 0), (10, 30, 0)], 15, 0.25, 0.75),
    "no backhaul": ([(40, 0, 0), (8, 0, 0)], 0, 0, 0),
    "no access": ([(0, 50, 3), (0, 40, 1)], 0, 1, 1),
    "dead block": ([(0, 0, 0), (40, 20, 4), (10, 50, 0)], 127 / 9, 5 / 6, 5 / 6),
    "nothing": ([(0, 0, 0)] * 2, 0, 0, 1),
}

_rate = st.one_of(st.integers(0, 4).map(lambda n: 8.0 * n), st.floats(0.01, 100))
small_tables = st.lists(st.tuples(_rate, _rate, _rate.map(lambda x: x / 8)), min_size=1, max_size=9)


def from_rows(rows, scale=1.0):
    return ro.make_rates(*(scale * np.array(rows, float).T))


def arrays(rates):
    return [rates[name].values.ravel() for name in ("access", "backhaul_rf", "backhaul_fso")]


def scipy_optimum(a, r, f):
    rows = [[1, *-a], [1, *r]]
    bounds = [(None, None)] + [(0, 1)] * len(a)
    return -linprog([-1] + [0] * len(a), rows, [0, r.sum() + f.sum()], bounds=bounds).fun / len(a)


def brute_force_binary(a, r, f):
    q = np.array(list(itertools.product((0, 1), repeat=len(a))))
    return np.minimum(q @ a, (1 - q) @ r + f.sum()).max() / len(a)


def wait_until(condition, process=None, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        assert process is None or process.poll() is None, "the process ended early"
        time.sleep(0.01)


def start(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes, **options)
