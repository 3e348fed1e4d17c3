"""The domains in `obs`, as they are now: users rename, merge and subset them."""

import numpy as np
import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.results.result import Result


def read(result: Result) -> pd.Categorical:
    """Each observation's domain. Some of the categories may have no observation."""
    labels = pd.Categorical(_column(result, "domain"))
    return pd.Categorical.from_codes(np.where(result.left_out, -1, labels.codes), dtype=labels.dtype)


def confidence(result: Result) -> np.ndarray:
    """Each observation's confidence."""
    return np.asarray(_column(result, "domain_confidence"), float)


def numbers(result: Result, labels: pd.Categorical) -> np.ndarray:
    """For each category, the number from 0 that `tl.domains` gave to most of it. No two get the same."""
    from scipy.optimize import linear_sum_assignment

    n_found = int(result.entry.get("domains", {}).get("n_domains", 0))
    found = np.asarray(result.entry["domain_codes"])[result.rows] if n_found else np.full(len(labels), -1)
    is_known = (labels.codes >= 0) & (found >= 0)
    shared = np.zeros((len(labels.categories), n_found + len(labels.categories)))
    np.add.at(shared, (labels.codes[is_known], found[is_known]), 1)
    # With the most observations in common, and else in the order of the categories.
    disorder = (np.arange(len(shared))[:, None] - np.arange(shared.shape[1])) ** 2
    return linear_sum_assignment(shared - disorder / (disorder.sum() + 1), maximize=True)[1]


def _column(result: Result, suffix: str) -> pd.Series:
    name, obs = f"{result.key}_{suffix}", result.adata.obs
    if name not in obs.columns or (column := frames.column(obs, name)).isna().all():
        raise options.MissingKeyError(
            f"There is nothing in adata.obs[{name!r}]. Run nsf.tl.domains(adata, key={result.key!r}) first."
        )
    if "domains" not in result.entry and f"{result.key}_domain_confidence" in obs.columns:  # as concat leaves them
        raise options.MissingKeyError(
            f"adata.obs[{name!r}] is not from the fit {result.key!r}. Run nsf.tl.domains(adata, key={result.key!r})."
        )
    return column
