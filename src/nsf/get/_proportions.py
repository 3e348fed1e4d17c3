from typing import Literal

import pandas as pd

from nsf._adata.common import Data
from nsf._adata.results import cell_types


def proportions(
    adata: Data, *, of: Literal["cells", "counts"] = "cells", key: str | None = None, table_key: str | None = None
) -> pd.DataFrame:
    """The mixture of cell types at each observation, after :func:`~nsf.tl.deconvolve`.

    Parameters
    ----------
    adata
        Holds a deconvolution.
    of
        `"cells"` allows for the types' different amounts of RNA, as far as the reference tells them. `"counts"` gives
        the shares of the fitted genes' counts.
    key
        Needed only if there are several deconvolutions.
    table_key
        The table of a SpatialData.

    Returns
    -------
    Observations × types in the reference's order, and then the extra factors. Each row sums to 1. One with no counts
    has what its surroundings suggest, and one that is no tissue has NaN.

    Examples
    --------
    >>> profiles = pd.DataFrame(adata.varm["true_loadings"], adata.var_names, list("ABCDEFG"))
    >>> nsf.tl.deconvolve(adata, profiles, n_extra=0)
    >>> list(nsf.get.proportions(adata).columns)
    ['A', 'B', 'C', 'D', 'E', 'F', 'G']
    """
    return cell_types.proportions(cell_types.read(adata, key, table_key), of)
