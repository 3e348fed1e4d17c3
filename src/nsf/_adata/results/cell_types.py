"""A fit whose factors are cell types: their names, their shares of the cells, and each observation's label."""

from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import options, tables
from nsf._adata.inputs import Input
from nsf._adata.results import columns, finding, keys, slots
from nsf._adata.results.result import Result
from nsf._core.model.fitted import Fit
from nsf._core.model.postprocess import normalized
from nsf._core.reference.atlas import Atlas
from nsf._core.runtime import chunks

ENTRY = "cell_types"
"""In `uns[key]`: a row for each type in the reference's order, and then for each extra factor.

After `tl.cell_types` it has one for each label.
"""


def table(names: pd.Index, cell_sizes: np.ndarray, n_factors: int) -> pd.DataFrame:
    """The cells of an extra factor are taken to be of the usual size."""
    extras = list(islice((name for i in count(1) if (name := f"extra_{i}") not in names), n_factors - len(names)))
    values = {"extra": np.arange(n_factors) >= len(names), "cell_size": np.append(cell_sizes, np.ones(len(extras)))}
    return pd.DataFrame(values, [*names, *extras])


def write(
    source: Input,
    fit: Fit,
    params: dict[str, Any],
    destination: slots.Destination,
    types: pd.DataFrame,
    atlas: Atlas | None = None,
    **more: Any,
) -> AnnData:
    """As `slots.write`, which must be given the factors' `names`. A projection has no `atlas`."""
    from nsf._core.reference.labels import labelled

    codes = np.where(types["extra"], -1, np.arange(len(types)))[types.index.get_indexer(more["names"])]
    found, confidence = labelled(source.data, fit, _units(fit, types, more["names"]), codes, atlas)
    names, is_measured = keys.label_names(types), source.data.size_factors > 0
    labels = pd.Categorical.from_codes(np.where(is_measured, found % len(names), -1), names)
    if not (types["extra"].any() or (labels == names[-1]).any()):
        labels = labels.remove_categories(names[-1])
    adata = slots.write(source, fit, params | {"deconvolved": True}, destination, **more)
    columns.write_labels(adata, destination.key, ENTRY, labels, np.where(is_measured, confidence, np.nan))
    adata.uns[destination.key] |= {ENTRY: types, "label_codes": labels.codes.copy()}
    return adata


def read(data: tables.Data, key: str | None, table_key: str | None) -> Result:
    """The only deconvolution needs no key, whatever other fits there are."""
    entries = tables.table(data, table_key).uns.items()
    found = [name for name, entry in entries if keys.is_fit(entry) and "deconvolved" in entry["params"]]
    if not found or key not in (None, *found):
        raise options.MissingKeyError(
            f"There is no deconvolution{'' if key is None else f' {key!r}'} in adata.uns. Run nsf.tl.deconvolve first"
            f"{f', or choose from {options.listing(found)}' * bool(found)}."
        )
    return finding.read(data, found[0] if len(found) == 1 else key, table_key)


def proportions(found: Result, of: str) -> pd.DataFrame:
    """Observations × types."""
    options.check_choice("of", of, ("cells", "counts"))
    members, shown, found = found.members, found.table.index, found.as_fitted
    types, names = found.entry[ENTRY], found.table.index
    units = _units(found.fit, types, names) if of == "cells" else found.fit.loadings.sum(0)
    order = pd.unique(members.argmax(1)[names.get_indexer(types.index)])
    shares, members = np.empty((len(found.rows), len(order))), members[:, order]
    chunks.filled(shares, lambda run: normalized(found.fit.factors_at(found.rows[run]) * units, 1) @ members)
    shares[found.left_out] = np.nan
    return pd.DataFrame(shares, found.adata.obs_names, shown[order], copy=False)


def _units(fit: Fit, types: pd.DataFrame, names: pd.Index) -> np.ndarray:
    """The cells in a unit of each factor, up to a constant."""
    return fit.loadings.sum(0) / types["cell_size"].loc[names].to_numpy()
