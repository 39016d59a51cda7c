"""The short table that each command prints."""

import itertools
import json
import math
from typing import Any

from rfso_opt.cli._output import number, print_table, printable, records

_MOST_ROWS = 100
_CASES = {
    "fso_suffices": "case 1: FSO alone suffices",
    "idle_blocks_suffice": "FSO and the idle blocks suffice (a case that the paper misses)",
    "rf_needed": "case 2: the RF backhaul is needed",
}
_GAP_COLUMNS = {
    "solver": ("gap", "lam_error", "seconds", "optimal"),
    "integrality": ("gap_lower", "gap_upper", "bound", "closed"),
    "iteration": ("dual_gap", "primal_gap", "mixed_primal_gap"),
    "sampling": ("bias", "loss", "lam_error", "covered"),
    "queue": ("throughput_share",),
}


def _known(value: Any) -> bool:
    return value is not None and not math.isnan(value)


def verdict(row: dict[str, Any]) -> str:
    if row["verified"]:
        return f"yes: {row['checked']}"
    failed = [
        name for name in row.get("failed_checks", "").split(", ") if f"residual_{name}" in row
    ]
    reasons = ["failed " + ", ".join(f"{n} ({row[f'residual_{n}']:.2g})" for n in failed)] * bool(
        failed
    )
    for key, words in (
        ("mismatched", "does not match: "),
        ("not_checked", "not checked: "),
        ("error", ""),
    ):
        reasons += [words + row[key]] if row.get(key) else []
    return "NO: " + "; ".join(reasons)


def solution(result: Any) -> None:
    (row,) = records(result)
    if not _known(row.get("tau")):
        print_table([("scenario", row.get("scenario")), ("verified", verdict(row))])
        return
    unit = result["tau"].attrs["units"].replace("rate unit", "")
    name, shown = ("throughput", "Mbit/s") if _known(row["throughput"]) else ("tau", unit)
    digits = 5 if name == "throughput" else 8

    def amount(key: str) -> str:
        return f"{number(row[key], digits)} {shown}".strip()

    low, high = row[f"{name}_ci_low"], row[f"{name}_ci_high"]
    interval = f"  (95%: {low:.5g} to {high:.5g})" if _known(low) else ""
    lines = [("scenario", row["scenario"]), (name, amount(name) + interval)]
    if _known(row["lam"]):
        exact = (
            f"  (exact: {row['lam_min']:.6f} to {row['lam_max']:.6f})" if "lam_min" in row else ""
        )
        lines.append(("λ", f"{row['lam']:.6f}{exact}"))
    lines.append(("bracket", f"{row['tau']:.10g} ≤ optimum ≤ {row['dual_bound']:.10g} {unit}"))
    if "case" in row:
        lines.append(("Corollary 1", _CASES[row["case"]]))
    if "tau_per_user" in row:
        lines.append(("per user", f"{row['tau_per_user']:.6g} {unit}"))
    how = [row["formulation"]] * (row["formulation"] != "upper_bound") + [
        f"{row['blocks']:,} blocks"
    ]
    how += [f"seed {row['seed']}"] * bool(row["seed"]) + ["sifting"] * (row["method"] == "sifting")
    lines += [
        ("FSO only", amount(f"{name}_fso_only")),
        ("RF only", amount(f"{name}_rf_only")),
        ("solver", f"{row['solver']}, {row['status']}; {', '.join(how)}"),
        ("verified", verdict(row)),
    ]
    print_table(lines)


def sweep(result: Any) -> None:
    rows = records(result)
    names = ("throughput", "lam", "throughput_fso_only", "throughput_rf_only")
    header = ("scenario", "Mbit/s", "λ", "FSO only", "RF only", "verified")
    step = -(-len(rows) // _MOST_ROWS)
    table = [
        [r["scenario"], *(_fixed(r.get(n), 4 if n == "lam" else 1) for n in names), r["verified"]]
        for r in rows[::step]
    ]
    print_table(table, header)
    if step > 1:
        print(f"(one scenario in {step} is shown; --json prints all)")
    critical = "critical_attenuation_db_per_km"
    axes = [
        axis for axis in json.loads(result.attrs.get("axes", "[]")) if "attenuation" not in axis
    ]
    where = {
        ", ".join(f"{a}={row[a]}" for a in axes): row[critical]
        for row in rows
        if _known(row.get(critical))
    }
    for label, value in list(where.items())[:_MOST_ROWS]:
        print(
            printable(f"RF backhaul needed above {value:.2f} dB/km" + f" for {label}" * bool(label))
        )
    failed = [row for row in rows if not row["verified"]]
    for row in failed[:_MOST_ROWS]:
        print(printable(f"{row['scenario']}: {verdict(row)}"))
    print(f"{len(rows) - len(failed):,} of {len(rows):,} scenarios verified")


def _fixed(value: float | None, decimals: int = 1) -> str:
    return f"{value:.{decimals}f}" if _known(value) else "-"


def grade(result: Any) -> None:
    (row,) = records(result)
    unit = result["tau"].attrs["units"].replace("rate unit", "")
    lines = [
        (name, f"{row[name]:.8g} {unit}") for name in ("tau", "optimum", "arrival", "departure")
    ]
    lines.insert(2, ("shortfall", f"{row['shortfall']:.4%}"))
    print_table([*lines, ("optimum certified", row["verified"])])


def _estimate(cell: Any, value: str, stem: str) -> str:
    middle, high = cell[value].item(), cell[f"{stem}_ci_high"].item()
    return f"{middle:.3g} ± {high - middle:.1g}" if _known(high) else number(middle, 3)


def _cells(study: Any, axes: tuple[str, ...]) -> Any:
    for values in itertools.product(*(study[axis].values.tolist() for axis in axes)):
        yield values, study.sel(dict(zip(axes, values, strict=True)))


def gaps(result: Any) -> None:
    study, measures = result.isel(scenario=0), _GAP_COLUMNS[result.attrs["study"]]
    shown = (
        study.isel(iteration=[study.sizes["iteration"] * i // 3 - 1 for i in (1, 2, 3)])
        if "iteration" in study.dims
        else study
    )
    axes = shown[f"{measures[0]}_mean"].dims
    rows = [
        [*at, *(_estimate(cell, f"{m}_mean", m) for m in measures)]
        for at, cell in _cells(shown, axes)
    ]
    print_table(rows, (*axes, *measures))
    print(f"\nMeans of {study.sizes['replication']} replications, 95% intervals. Fitted exponents:")
    fits = []
    for measure, axis in json.loads(result.attrs["fits"]):
        name = f"{measure}_{axis}_exponent"
        others = study[name].dims
        for at, cell in _cells(study, others):
            where = ", ".join(
                f"{other} {number(value)}" for other, value in zip(others, at, strict=True)
            )
            fits.append((f"{measure} ~ {axis}^p", where, _estimate(cell, name, name)))
    print_table(fits)
    if "optimum" in study:
        low, high = study["optimum_ci_low"].item(), study["optimum_ci_high"].item()
        optimum = f"{study['optimum'].item():.5g} {study['optimum'].units}"
        print(f"\nergodic optimum {optimum} (95%: {low:.5g} to {high:.5g})")
    if "accuracy" in study.dims:
        columns = ("accuracy", "blocks_needed", "blocks_needed_for_loss")
        needs = zip(*(study[name].values.tolist() for name in columns), strict=True)
        print_table(
            [(a, f"{b:,.0f}", f"{c:,.0f}") for a, b, c in needs],
            ("accuracy", "blocks for tau", "blocks for loss"),
        )
    if not study["verified"]:
        print(printable(f"{study['failed'].item()} replications failed: {study['error'].item()}"))


def site(result: Any) -> None:
    (row,) = records(result)
    print_table(
        [
            ("weather", row["scenario"]),
            ("hours", f"{row['hours']:,.1f} known, {row['missing_hours']:,.1f} missing"),
            ("RF backhaul needed", f"{row['rf_needed_share']:.2%} of the time"),
            ("verified", row["verified"]),
        ]
    )
    rf_only = row["mean_throughput_rf_only"]
    rows = [("mean", row["mean_throughput"], row["mean_throughput_fso_only"], rf_only)]
    for share in ("99", "99_9", "99_99"):
        held = row[f"throughput_{share}"], row[f"throughput_fso_only_{share}"]
        rows.append(
            (f"held {share.replace('_', '.')}%", *held, rf_only if _known(held[0]) else None)
        )
    print()
    print_table(
        [(name, *map(_fixed, values)) for name, *values in rows],
        ("Mbit/s", "hybrid", "FSO only", "RF only"),
    )
    if not _known(row["throughput_99_99"]):
        print("(- means that the record is too short to say)")
    names = (
        "month",
        "monthly_hours",
        "monthly_throughput",
        "monthly_throughput_fso_only",
        "monthly_rf_needed_share",
    )
    months = zip(*(row[name] for name in names), strict=True)
    if row["month"]:
        print()
        monthly = [
            (m, f"{hours:,.0f}", _fixed(both), _fixed(fso), f"{share:.2%}")
            for m, hours, both, fso, share in months
        ]
        print_table(monthly, ("month", "hours", "hybrid", "FSO only", "RF needed"))


def export(summary: dict[str, Any]) -> None:
    lines = [(split, f"{count:,} instances") for split, count in summary["splits"].items()]
    lines += [
        ("audited", f"{summary['audited']:,} through CVXPY"),
        ("failed", f"{len(summary['failed']):,}"),
    ]
    lines += [(f"instance {each['instance']}", each["reason"]) for each in summary["failed"][:5]]
    print_table(lines)


def shards(report: Any) -> None:
    rows = records(report, "shard")
    for row in rows:
        if row["problem"]:
            print(printable(f"{row['shard']}: {row['problem']}"))
    good = [row for row in rows if row["verified"]]
    instances = sum(row["instances"] for row in good)
    print(f"{len(good):,} of {len(rows):,} shards verified, {instances:,} instances")
    if report.attrs["failed"]:
        print(f"{report.attrs['failed']:,} instances are listed as failed in the manifest")
