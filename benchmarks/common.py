"""What the benchmarks share."""

import os
import platform
from pathlib import Path

import pandas as pd


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table in Markdown."""
    cells = table.map(
        lambda value: "" if pd.isna(value) else f"{value:.4g}" if isinstance(value, float) else str(value)
    )
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *cells.to_numpy().tolist()]
    print(f"\n## {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def hardware() -> str:
    """The processor and the number of cores."""
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return f"{names[0].partition(': ')[2] if names else platform.processor()}, {os.cpu_count()} cores"
