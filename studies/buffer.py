"""Throughput against mean delay for the two causal policies, under the `finite_buffer` bound."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import rfso_opt as ro

SCENARIO = ro.Scenario(weather={"attenuation_db_per_km": 16})
BUFFERS = (20, 40, 80, 200, 400, 1000)
STYLES = {
    "bound": ("finite_buffer bound (knows all blocks)", "black", "--", "."),
    "buffer_aware": ("buffer-aware policy", "#0072B2", "-", "o"),
    "threshold": ("the paper's threshold policy", "#D55E00", "-", "s"),
}


def measure(blocks: int = 20_000) -> pd.DataFrame:
    """Shares of tau on one sample; both policies are fitted on another."""
    rates, train = ro.sample(SCENARIO, blocks, seed=0), ro.sample(SCENARIO, 10**6, seed=1)
    tau, rows = ro.solve(rates).tau.item(), []
    for buffer in BUFFERS:
        bound = ro.solve(rates, formulation="finite_buffer", buffer=buffer, progress=False)
        assert bound.verified.item()
        rows.append(("bound", buffer, bound.tau.item() / tau, float("nan")))
        for policy in ("buffer_aware", "threshold"):
            run = ro.simulate(rates, policy, buffer=buffer, train=train)
            rows.append((policy, buffer, run.tau.item() / tau, run.mean_delay.item()))
    return pd.DataFrame(rows, columns=["policy", "buffer", "share", "delay"])


def draw(table: pd.DataFrame, out: str | Path) -> None:
    figure, (by_size, by_delay) = plt.subplots(
        1, 2, figsize=(9, 3.8), sharey=True, layout="constrained"
    )
    # The bound holds per buffer size, so it is drawn at the buffer-aware policy's delay for it.
    delays = {policy: table[table.policy == policy].delay for policy in STYLES}
    delays["bound"] = delays["buffer_aware"]
    for policy, (label, colour, dashes, marker) in STYLES.items():
        rows, style = (
            table[table.policy == policy],
            {"color": colour, "ls": dashes, "marker": marker},
        )
        by_size.plot(rows.buffer, rows.share, label=label, **style)
        by_delay.plot(delays[policy], rows.share, **style)
    by_size.set(xlabel="buffer size (bit/symbol)", ylabel="delivered throughput / τ", xscale="log")
    by_delay.set(xlabel="mean delay (blocks)")
    by_size.legend(fontsize="small")
    for ax in (by_size, by_delay):
        ax.grid(color="0.9")
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(out, dpi=150)


if __name__ == "__main__":
    results = measure()
    print(results.pivot(index="policy", columns="buffer", values="share").round(3))
    draw(results, sys.argv[1] if len(sys.argv) > 1 else "buffer.png")
