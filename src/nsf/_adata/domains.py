"""The domains in `obs`, as they are now: users rename, merge and subset them."""

import numpy as np
import pandas as pd

from nsf._adata import frames, options
from nsf._adata.results import Result


def read(result: Result) -> pd.Categorical:
    """Each observation's domain. Some of the categories may have no observation."""
    name = f"{result.key}_domain"
    if name not in result.adata.obs.columns:
        raise options.MissingKeyError(f"There is no column {name!r} in adata.obs. Run nsf.tl.domains(adata) first.")
    domains = pd.Categorical(frames.column(result.adata.obs, name))
    if (domains.codes < 0).all():
        raise ValueError(f"No observation has a domain in adata.obs[{name!r}]. Run nsf.tl.domains(adata) again.")
    return domains


def confidence(result: Result) -> np.ndarray:
    """Each observation's confidence."""
    name = f"{result.key}_domain_confidence"
    if name not in result.adata.obs.columns:
        raise options.MissingKeyError(f"The column {name!r} has been removed from obs. Run nsf.tl.domains again.")
    return np.asarray(frames.column(result.adata.obs, name), float)
