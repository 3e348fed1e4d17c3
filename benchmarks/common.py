"""What the benchmarks share."""

import os
import platform
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment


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


def match(truth: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Absolute correlations and partners in the best one-to-one matching of columns."""
    correlation = np.abs(np.corrcoef(truth.T, found.T)[: truth.shape[1], truth.shape[1] :])
    rows, partners = linear_sum_assignment(correlation, maximize=True)
    return correlation[rows, partners], partners
