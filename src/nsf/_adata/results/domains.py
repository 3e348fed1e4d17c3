"""The domains in `obs`, as they are now: users rename, merge and subset them."""

import numpy as np
import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.results import keys
from nsf._adata.results.result import Result


def read(result: Result) -> pd.Categorical:
    """Each observation's domain. Some of the categories may have no observation."""
    return pd.Categorical(_column(result, 0))


def confidence(result: Result) -> np.ndarray:
    """Each observation's confidence."""
    return np.asarray(_column(result, 1), float)


def _column(result: Result, place: int) -> pd.Series:
    name, obs = list(keys.derived(result.key, "domains"))[place], result.adata.obs
    if name not in obs.columns or (column := frames.column(obs, name)).isna().all():
        raise options.MissingKeyError(
            f"There is nothing in adata.obs[{name!r}]. Run nsf.tl.domains(adata, key={result.key!r}) first."
        )
    return column
