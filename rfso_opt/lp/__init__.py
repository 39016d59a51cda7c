"""Optimisation models and solvers: the only importer of CVXPY."""
