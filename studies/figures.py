"""Make the figures in docs/figures/, and print the tables that the docs quote."""

import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
RESULTS, FIGURES = HERE / "out", HERE.parent / "docs" / "figures"


def python(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True)


def study(name: str, *command: str | Path) -> None:
    python("-m", "rfso_opt", *command, "--out", RESULTS / f"{name}.nc")
    python("-m", "rfso_opt", "plot", RESULTS / f"{name}.nc", "--out", FIGURES / f"{name}.png")


if __name__ == "__main__":
    study("solve", "solve", "--set", "weather.attenuation_db_per_km=11")
    study("paper", "sweep", HERE / "paper.toml")
    for kind in ("solver", "integrality", "iteration", "sampling", "queue"):
        study(f"gaps_{kind}", "gaps", kind, HERE / f"gaps_{kind}.toml")
    python(HERE / "buffer.py", FIGURES / "buffer.png")
    python("-m", "rfso_opt", "export", HERE / "export.toml", "--out", RESULTS / "dataset")
    python(HERE / "learn.py", RESULTS / "dataset")
