"""A single-cell reference as people have it: labelled cells, or a table of mean profiles. It is never changed."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata.common import diagnostics, frames, options
from nsf._adata.inputs import labels, namesakes, plates, profiles, reference_counts
from nsf._core.reference.atlas import Atlas

ReferenceData: TypeAlias = AnnData | pd.DataFrame

_MOST_CELLS, _MOST_CELLS_IN_ALL = 1000, 20_000  # that are read: more would hardly move a profile
_FEWEST_GENES = 10  # fewer match by accident, as between species
_FEWEST_COUNTS = 50  # of a type, whose profile would otherwise be mostly pseudocounts
_TABLE_COUNTS = 30  # a table does not say how sure it is: as if it were of so many counts for each gene and cell


@dataclass(frozen=True)
class Known:
    """The types of a reference, on the genes that a slide has too."""

    names: pd.Index
    atlas: Atlas
    columns: np.ndarray  # of the atlas's genes in the slide, ascending

    def on(self, columns: np.ndarray) -> Atlas:
        """For some of those genes."""
        return self.atlas.of_genes(np.searchsorted(self.columns, columns))

    def check_genes(self, totals: np.ndarray, which: str, cure: str) -> None:
        """Refuse too few with counts to tell the types apart."""
        _check_genes(totals, len(self.names), which, cure)

    def warn_of_twins(self, atlas: Atlas) -> None:
        """Name the types that these genes cannot tell apart."""
        if twins := [f"{self.names[left]!r} and {self.names[right]!r}" for left, right in atlas.twins()]:
            more = f"; and {len(twins) - 5:,} more" * (len(twins) > 5)
            pairs = "; ".join(twins[:5]) + more
            finding = f"On these genes, the reference cannot tell some of its types apart: {pairs}."
            diagnostics.report("twin_types", len(twins), finding, "Trust only their sum, or give them one label.")


def read(
    reference: ReferenceData, adata: AnnData, key: str, layer: str | None, min_cells: int, *, check_values: bool
) -> Known:
    """What is left out is told."""
    options.check_whole("min_cells", min_cells, 2)
    if isinstance(reference, pd.DataFrame):
        names, cells, types, columns = _of_table(*profiles.of_frame(reference, adata, key), adata, check_values)
    elif not isinstance(reference, AnnData):
        raise TypeError(
            "The reference must be an AnnData of counts or a DataFrame of mean profiles, not "
            f"{type(reference).__name__}. See anndata.read_h5ad. tl.annotate takes lists of genes as `markers`."
        )
    elif profiles.is_aggregated(reference, key):
        names, cells, types, columns = _of_table(*profiles.of_groups(reference, key, layer), adata, check_values)
    else:
        names, rows, types = _labelled(reference, key, min_cells)
        cells, var = reference_counts.read(reference, rows, layer, check_values)
        columns, theirs = _shared(adata, var, cells.sum(0), len(names))
        weights = plates.weights(cells, types, plates.named(reference.obs, rows))
        cells = sp.diags_array(weights, dtype=np.float32).tocsr()[weights > 0] @ cells[:, theirs]
        cells, types = cells.sorted_indices(), types[weights > 0]
    is_kept = np.bincount(types, cells.sum(1), len(names)) >= _FEWEST_COUNTS
    if len(faint := names[~is_kept]):
        finding = f"nsf leaves out types with hardly a count of the shared genes: {options.listing(faint)}."
        diagnostics.report("reference_types", len(faint), finding)
    labels.check_number(names[is_kept], "have counts of the shared genes", "Check where its counts are.")
    if len(lacking := frames.text(adata.var_names).delete(columns)):
        finding = f"nsf leaves out genes that the reference lacks ({len(lacking):,}): {options.listing(lacking, 3)}."
        diagnostics.report("reference_genes", len(lacking), finding)
    return Known(names[is_kept], Atlas(cells[is_kept[types]], (np.cumsum(is_kept) - 1)[types[is_kept[types]]]), columns)


def _labelled(reference: AnnData, key: str, min_cells: int) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The names of the types, evenly spread rows of each, and the codes of those."""
    given = pd.Categorical(frames.lookup(reference.obs, key, "obs", "cell_type_key", owner="reference"))
    spelled = labels.spelled(given.categories)
    real = spelled[~labels.are_missing(spelled)].unique()
    types = np.append(real.get_indexer(spelled), -1)[given.codes]
    if n_gaps := (types < 0).sum():
        words = f": {options.listing(spelled.difference(real), 5)}" * (not spelled.isin(real).all())
        finding = f"nsf leaves out {n_gaps:,} of the reference's cells for want of a label in obs[{key!r}]{words}."
        diagnostics.report("reference_cells", n_gaps, finding)
    members = {real[code]: rows for code, rows in pd.Series(types).groupby(types).indices.items() if code >= 0}
    small = [name for name, rows in members.items() if len(rows) < min_cells]
    names = pd.Index([name for name in members if len(members[name]) >= min_cells], dtype=object)
    labels.check_number(
        names, f"in obs[{key!r}] have {min_cells} cells or more", "Check `cell_type_key`, or lower `min_cells`."
    )
    if small:
        finding = f"nsf leaves out types with under {min_cells} cells: {options.listing(small)}."
        diagnostics.report("reference_types", len(small), finding, "See `min_cells`.")
    most, codes = np.clip(_MOST_CELLS_IN_ALL // len(names), min_cells, _MOST_CELLS), np.full(reference.n_obs, -1)
    for code, rows in enumerate(map(members.__getitem__, names)):
        codes[rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]] = code
    return names, np.flatnonzero(codes >= 0), codes[codes >= 0]


def _of_table(
    table: pd.DataFrame, var: pd.DataFrame, adata: AnnData, check_values: bool
) -> tuple[pd.Index, sp.csr_array, np.ndarray, np.ndarray]:
    """Each profile as two cells."""
    names, means, var = profiles.means(table, var, check_values=check_values)
    columns, theirs = _shared(adata, var, means.sum(1), len(names))
    cells = means[theirs].T.repeat(2, axis=0)
    return names, sp.csr_array(cells * (_TABLE_COUNTS / cells.mean())), np.arange(len(cells)) // 2, columns


def _shared(adata: AnnData, var: pd.DataFrame, totals: np.ndarray, n_types: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns of the genes in the slide, and in the reference."""
    theirs = namesakes.match(adata.var, var, totals)
    columns = np.flatnonzero((theirs >= 0) & ~np.isin(theirs, namesakes.unmarked_antibodies(var, totals)))
    cure = (
        f"The slide has {options.listing(adata.var_names, 3)}; the reference has "
        f"{options.listing(namesakes.names(var)[0], 3)}. Give one of them a column of `var` with the other's kind of "
        "names, and check the species."
    )
    _check_genes(totals[theirs[columns]], n_types, "the slide's genes", cure)
    return columns, theirs[columns]


def _check_genes(totals: np.ndarray, n_types: int, which: str, cure: str) -> None:
    if (n_genes := np.count_nonzero(totals)) < (needed := max(_FEWEST_GENES, n_types)):
        raise ValueError(
            f"Too few shared genes: the reference has counts of only {n_genes} of {which}, and its {n_types} types "
            f"need {needed} or more. {cure}"
        )
