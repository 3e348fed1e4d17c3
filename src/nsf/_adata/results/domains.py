"""The domains in `obs`, as they are now: users rename, merge and subset them."""

import numpy as np
import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.results.result import Result


def read(result: Result) -> pd.Categorical:
    """Each observation's domain. Some of the categories may have no observation."""
    return pd.Categorical(_column(result, "domain"))


def confidence(result: Result) -> np.ndarray:
    """Each observation's confidence."""
    return np.asarray(_column(result, "domain_confidence"), float)


def _column(result: Result, suffix: str) -> pd.Series:
    name, obs = f"{result.key}_{suffix}", result.adata.obs
    if name not in obs.columns or (column := frames.column(obs, name)).isna().all():
        raise options.MissingKeyError(
            f"There is nothing in adata.obs[{name!r}]. Run nsf.tl.domains(adata, key={result.key!r}) first."
        )
    return column
