"""Each formulation's own check: from the rates, q and the duals to a bracket, with no solver."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfso_opt._core.rates import Floats, Rates, Record
from rfso_opt.checks._certificate import (
    certify,
    dual_function,
    flows,
    outside_unit_interval,
    rf_dual_terms,
)
from rfso_opt.checks._crosscheck import cross_check
from rfso_opt.checks._verdict import TOLERANCE, reference_scale
from rfso_opt.policy import _baselines
from rfso_opt.policy._integer import integer_optimum
from rfso_opt.policy._queue import replay
from rfso_opt.policy._threshold import Ladder


@dataclass(frozen=True)
class Assessment:
    """Checked values and residuals.

    For the confidence interval, tau moves with the samples like mean(terms) +
    fso_weight·mean(backhaul_fso). A weight of None says that `terms` mixes the links. Checks that
    are not `complete` leave optimality open, and cannot verify a result.
    """

    values: Record
    residuals: dict[str, float]
    terms: Floats | None = None
    fso_weight: float | None = None
    complete: bool = True


def _bracket(
    rates: Rates, claim: Record, tau: float, bound: float, scale: float | None = None
) -> tuple[Record, dict[str, float]]:
    scale = scale or reference_scale(rates, bound)
    overclaim = (claim["tau"] - tau) / scale
    residuals = {
        "feasibility": float(np.max([outside_unit_interval(claim["q"]), overclaim])),
        "gap": abs(bound - tau) / scale,
    }
    return {"q": _shares(claim), "tau": tau, "dual_bound": max(bound, tau)}, residuals


def _shares(claim: Record) -> Floats:
    return np.asarray(np.clip(claim["q"], 0, 1))


def upper_bound(rates: Rates, claim: Record) -> Assessment:
    proof = certify(rates, claim["q"], claim["lam"], claim["tau"], claim["dual_departure"])
    values, agreement = cross_check(rates, proof)
    values |= {"q": proof.q, "tau": proof.tau, "dual_bound": proof.dual_bound, "lam": proof.lam}
    values["checked"] = "certificate, threshold policy, exact λ, subgradient, Corollary 1"
    terms = rf_dual_terms(rates, proof.lam)
    return Assessment(values, proof.residuals | agreement, terms, 1 - proof.lam)


def fixed(rates: Rates, claim: Record) -> Assessment:
    q = np.full(rates.blocks, _shares(claim).mean())
    values, residuals = _bracket(
        rates, claim, min(flows(rates, q)), _baselines.fixed_share(*rates.means)
    )
    residuals["one_share"] = float(np.ptp(claim["q"]))
    lam = float(np.clip(claim["lam"], 0, 1))
    terms = lam * q * rates.access + (1 - lam) * (1 - q) * rates.backhaul_rf
    return Assessment(values | {"lam": lam, "checked": "closed form"}, residuals, terms, 1 - lam)


def delay_limited(rates: Rates, claim: Record) -> Assessment:
    q, best = _shares(claim), _baselines.delay_limited(rates)
    carried = np.minimum(q * rates.access, (1 - q) * rates.backhaul_rf + rates.backhaul_fso)
    values, residuals = _bracket(rates, claim, float(carried.mean()), float(best.mean()))
    return Assessment(values | {"checked": "closed form per block"}, residuals, best)


def finite_buffer(rates: Rates, claim: Record) -> Assessment:
    """Replay q through the queue, and bound the optimum by the Lagrangian of the recursion.

    For any prices u, v, w of a queued bit after FSO, after arrivals and after RF, the bound is
    the mean of f·(1 − u)⁺ + max(a·v⁺, r·(1 − w)⁺) + buffer·((v − u)⁺ + (w − v)⁺ + (u_next − w)⁺).
    """
    delivered = replay(rates, _shares(claim), claim["buffer"]).delivered
    stages = ("fso_sends", "users_send", "rf_sends")
    u, v, w = (np.clip(claim[f"dual_{stage}"] * rates.blocks, 0, 1) for stage in stages)
    rises = sum(np.maximum(step, 0) for step in (v - u, w - v, np.append(u[1:], 0) - w))
    terms = rates.backhaul_fso * (1 - u) + np.maximum(rates.access * v, rates.backhaul_rf * (1 - w))
    terms += np.minimum(claim["buffer"], np.cumsum(rates.access)) * rises
    bound = float(terms.mean())
    # Bits that arrive too late for any backhaul can make the optimum 0 although no mean is.
    possible = replay(rates, np.full(rates.blocks, 0.5)).delivered.any()
    scale = reference_scale(rates, bound if possible else 0.0)
    values, residuals = _bracket(rates, claim, float(delivered.mean()), bound, scale)
    values["checked"] = "replay through the queue, Lagrangian bound"
    return Assessment(values, residuals, delivered)


def binary(rates: Rates, claim: Record) -> Assessment:
    """The upper bound is the enumerated optimum, else the LP's, else the solver's word."""
    q = np.rint(_shares(claim)) + 0.0
    tau, lam = min(flows(rates, q)), Ladder(rates).interval(rates.means[2])[1]
    relaxation = dual_function(rates, lam)
    exact = integer_optimum(rates, lam)
    proven = relaxation if exact is None else exact
    values, residuals = _bracket(rates, claim, tau, proven)
    scale = reference_scale(rates, proven)
    residuals["integrality"] = float(np.abs(claim["q"] - q).max())
    residuals["solver_bound"] = max(
        ((tau if exact is None else exact) - claim["solver_bound"]) / scale, 0
    )
    values |= {"q": q, "relaxation_bound": relaxation, "checked": "enumeration, LP bound"}
    if exact is None:
        values["checked"] = "LP bound"
        if residuals["gap"] > TOLERANCE:
            values["dual_bound"] = max(min(relaxation, claim["solver_bound"]), tau)
            values["not_checked"] = "the solver's upper bound: too many cases to enumerate"
    return Assessment(values, residuals)


def fair(rates: Rates, claim: Record) -> Assessment:
    """The duals weigh the users: listen where Σ μ_k·access_k ≥ ν·backhaul_rf, Σ μ_k / K + ν = 1."""
    assert rates.user_access is not None
    q, users = _shares(claim), rates.user_access.shape[1]
    arrivals = q @ rates.user_access / rates.blocks
    tau = min(users * float(arrivals.min()), flows(rates, q)[1])
    duals = np.append(claim["dual_user"] / users, claim["dual_departure"])
    weights = np.maximum(duals, 0) / np.maximum(duals, 0).sum()
    heard = rates.user_access @ (users * weights[:-1])
    sent = weights[-1] * rates.backhaul_rf
    terms = np.maximum(heard, sent)
    bound = float(terms.mean() + weights[-1] * rates.means[2])
    scale = reference_scale(rates, bound if rates.user_access.any(axis=0).all() else 0.0)
    values, residuals = _bracket(rates, claim, tau, bound, scale)
    # At an optimum of 0 the bound tau ≥ 0 has a dual too, and the others may sum to more than 1.
    residuals["dual_domain"] = float(np.abs(duals - weights * (1 if tau else duals.sum())).max())
    residuals["threshold"] = float((terms - q * heard - (1 - q) * sent).mean()) / scale
    values |= {"tau_per_user": tau / users, "lam": 1 - weights[-1]}
    values["checked"] = "weighted threshold rule and its dual bound"
    return Assessment(values, residuals, terms, float(weights[-1]))


CHECKS: dict[str, Callable[[Rates, Record], Assessment]] = {
    check.__name__: check
    for check in (upper_bound, fixed, delay_limited, finite_buffer, binary, fair)
}
