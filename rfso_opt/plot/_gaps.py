"""Figures of the gap studies."""

from typing import Any

import numpy as np
import xarray as xr

from rfso_opt._core.errors import choose
from rfso_opt.plot._style import COLOURS, MARKERS, label_of, legend, prepared, with_unit

# Per study, its panels: (y label, the measures drawn, the x axis, the axis with a line each).
PANELS: dict[str, list[tuple[str, tuple[str, ...], str, str | None]]] = {
    "solver": [
        ("relative primal-dual gap", ("gap",), "tolerance", "solver"),
        ("error in λ", ("lam_error",), "tolerance", "solver"),
        ("time", ("seconds",), "blocks", "solver"),
    ],
    "integrality": [
        ("duality gap of binary q", ("gap_upper", "gap_lower", "bound"), "blocks", None)
    ],
    "iteration": [
        ("relative dual gap", ("dual_gap",), "iteration", "rule"),
        ("relative loss of the averaged q", ("primal_gap",), "iteration", "rule"),
        ("relative loss of the mixed q", ("mixed_primal_gap",), "iteration", "rule"),
    ],
    "sampling": [("error of a fit on B blocks", ("loss", "lam_error", "bias"), "blocks", None)],
    "queue": [("1 − delivered / τ", ("shortfall",), "horizon", "buffer")],
}
_NAMES = {
    "gap_upper": "gap",
    "gap_lower": "gap at least, where not closed",
    "bound": "bound max(access)/B",
    "loss": "relative out-of-sample loss",
    "lam_error": "error in λ",
    "bias": "relative bias of τ (negative)",
}
_FLOOR = 1e-16


def _series(ax: Any, study: xr.Dataset, measure: str, x: str, name: str, index: int) -> None:
    sign = -1 if measure == "bias" else 1
    mean, low, high = (
        sign * study[measure + suffix].values for suffix in ("_mean", "_ci_low", "_ci_high")
    )
    if np.isfinite(exponent := float(study.get(f"{measure}_{x}_exponent", np.nan))):
        half = float(study[f"{measure}_{x}_exponent_ci_high"]) - exponent
        name += f", slope {exponent:z.2f} ± {half:.2f}".replace("-", "−")
    colour, mean = COLOURS[index % len(COLOURS)], np.maximum(mean, _FLOOR)
    ax.plot(
        study[x],
        mean,
        color=colour,
        marker=MARKERS[index % len(MARKERS)],
        markersize=3.5,
        label=name,
    )
    # An interval that reaches zero has no lower end on this scale; it is cut a decade down.
    ends = (np.maximum(end, np.maximum(mean / 10, _FLOOR)) for end in (low, high))
    ax.fill_between(study[x], *ends, color=colour, alpha=0.2, linewidth=0)


def gaps(result: xr.Dataset, ax: Any = None, *, measure: str | None = None) -> Any:
    """One panel of a gap study, by default its first: means, 95% bands and fitted slopes."""
    by_measure = {panel[1][0]: panel for panel in PANELS[result.attrs["study"]]}
    chosen = choose("measure", measure, by_measure) if measure else next(iter(by_measure))
    title, measures, x, lines = by_measure[chosen]
    ax, study = prepared(ax), result.isel(scenario=0)
    held = {axis: -1 for axis in study[f"{chosen}_mean"].dims if axis not in (x, lines)}
    study = study.isel(held)
    if lines:
        for index, value in enumerate(study[lines].values):
            name = (
                value if isinstance(value, str) else f"buffer {value:g}".replace("inf", "unlimited")
            )
            _series(ax, study.isel({lines: index}), chosen, x, name, index)
    else:
        closed = "closed" in study and bool((study["closed"] == 1).all())
        for index, each in enumerate(m for m in measures if not (closed and m == "gap_lower")):
            _series(ax, study, each, x, _NAMES[each], index)
    ax.set(xscale="log", yscale="log", xlabel=label_of(study[x]))
    ax.set_ylabel(with_unit(title, study[chosen].attrs["units"]))
    ax.set_title(", ".join(f"{axis} = {study[axis].item():g}" for axis in held), fontsize="small")
    legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2 if lines == "buffer" else 1)
    return ax
