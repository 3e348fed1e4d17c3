"""A single-cell reference as people have it: labelled cells, or a table of mean profiles. It is never changed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata.common import diagnostics, frames, options
from nsf._adata.inputs import faults, matrices, namesakes
from nsf._adata.inputs.counts import looks_normalized
from nsf._adata.inputs.genes import GAPS
from nsf._adata.inputs.models import MOST_FACTORS
from nsf._core.counts import summaries
from nsf._core.counts.blocks import Blocks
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


class _Counts(NamedTuple):
    blocks: Blocks
    var: Any
    by_gene: np.ndarray


def read(
    reference: ReferenceData, adata: AnnData, key: str, layer: str | None, min_cells: int, *, check_values: bool
) -> Known:
    """What is left out is told."""
    options.check_whole("min_cells", min_cells, 2)
    if isinstance(reference, pd.DataFrame):
        names, cells, types, columns = _of_table(reference, adata)
    elif isinstance(reference, AnnData):
        names, rows, types = _labelled(reference, key, min_cells)
        counts = _counts(reference, layer, check_values)
        columns, theirs = _shared(adata, counts.var, counts.by_gene, len(names))
        cells = counts.blocks.select(rows, theirs).load()
    else:
        raise TypeError(
            "The reference must be an AnnData of counts or a DataFrame of mean profiles, not "
            f"{type(reference).__name__}. See anndata.read_h5ad."
        )
    is_kept = np.bincount(types, cells.sum(1)) >= _FEWEST_COUNTS
    if len(faint := names[~is_kept]):
        finding = f"nsf leaves out types with hardly a count of the shared genes: {options.listing(faint)}."
        diagnostics.report("reference_types", len(faint), finding)
    _check_types(names[is_kept], "have counts of the shared genes", "Check where its counts are.")
    if len(lacking := frames.text(adata.var_names).delete(columns)):
        finding = f"nsf leaves out genes that the reference lacks ({len(lacking):,}): {options.listing(lacking, 3)}."
        diagnostics.report("reference_genes", len(lacking), finding)
    return Known(names[is_kept], Atlas(cells[is_kept[types]], (np.cumsum(is_kept) - 1)[types[is_kept[types]]]), columns)


def _labelled(reference: AnnData, key: str, min_cells: int) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The names of the types, evenly spread rows of each, and the codes of those."""
    labels = pd.Categorical(frames.lookup(reference.obs, key, "obs", "cell_type_key", owner="reference"))
    spelled = frames.text(labels.categories).map(frames.without_zero_fraction)
    real = spelled[~spelled.str.strip().str.lower().isin(("", *GAPS))].unique()
    types = np.append(real.get_indexer(spelled), -1)[labels.codes]
    if n_gaps := (types < 0).sum():
        finding = f"nsf leaves out {n_gaps:,} of the reference's cells for want of a label in obs[{key!r}]."
        diagnostics.report("reference_cells", n_gaps, finding)
    members = {real[code]: rows for code, rows in pd.Series(types).groupby(types).indices.items() if code >= 0}
    small = [name for name, rows in members.items() if len(rows) < min_cells]
    names = pd.Index([name for name in members if len(members[name]) >= min_cells], dtype=object)
    _check_types(
        names, f"in obs[{key!r}] have {min_cells} cells or more", "Check `cell_type_key`, or lower `min_cells`."
    )
    if small:
        finding = f"nsf leaves out types with under {min_cells} cells: {options.listing(small)}."
        diagnostics.report("reference_types", len(small), finding, "See `min_cells`.")
    most, codes = np.clip(_MOST_CELLS_IN_ALL // len(names), min_cells, _MOST_CELLS), np.full(reference.n_obs, -1)
    for code, rows in enumerate(map(members.__getitem__, names)):
        codes[rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]] = code
    return names, np.flatnonzero(codes >= 0), codes[codes >= 0]


def _counts(reference: AnnData, layer: str | None, check_values: bool) -> _Counts:
    """From the first place that has whole numbers. Without `check_values`, fractions pass unless normalized."""
    refused = []
    for source, matrix, var in _places(reference, layer):
        where = matrices.describe(source, "reference")
        found, totals = faults.survey(blocks := matrices.as_blocks(matrix, where))
        if set(found) == {faults.FRACTIONAL} and not check_values and not looks_normalized(reference, source, blocks):
            found, totals = {}, summaries.totals(blocks)
        if totals is not None and totals.by_gene.any():
            if layer is None and source != "X":
                diagnostics.report("counts", 1, f"nsf takes the reference's counts from {where}.")
            return _Counts(blocks, var, totals.by_gene)
        refused.append(f"{where} {f'has values that are {next(iter(found))}' if found else 'is all zero'}")
    raise ValueError(
        f"The reference has no raw counts: {'; '.join(refused) or 'it has no matrix'}. Put them in a layer and name it "
        "with `reference_layer`. If they are estimated counts with fractions, also pass check_values=False."
    )


def _places(reference: AnnData, layer: str | None) -> Iterator[tuple[str, Any, Any]]:
    """Each source with its matrix and genes, the likeliest first. If `X` was cut to fewer genes, that is `.raw`."""
    if layer is not None:
        sources = [matrices.source_of(reference, layer, "reference", "reference_layer")]
    else:
        is_cut = reference.raw is not None and reference.raw.shape[1] > reference.n_vars
        first = ["raw"] * is_cut + ["x", "layers/counts"]
        sources = ["X"] * (reference.X is not None) + matrices.beside_x(reference)
        sources.sort(key=lambda source: [*first, source.lower()].index(source.lower()))
    for source in sources:
        owner = reference.raw if source == "raw" else reference
        matrix = owner.layers[source.removeprefix("layers/")] if source.startswith("layers/") else owner.X
        yield source, matrix, owner.var


def _of_table(table: pd.DataFrame, adata: AnnData) -> tuple[pd.Index, sp.csr_array, np.ndarray, np.ndarray]:
    """Each profile as two cells. The genes may be its rows or its columns."""
    if table.shape[1] and not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
        table = table.set_index(table.columns[0])

    def n_shared(names: pd.Index) -> int:
        return int((namesakes.match(adata.var, pd.DataFrame(index=names), np.ones(len(names))) >= 0).sum())

    table = table if n_shared(table.index) >= n_shared(table.columns) else table.T
    names, means = frames.text(table.columns), frames.numbers(table, "The reference's table")
    _check_types(names, "are in the table", "Give each type a column, and each gene a row.")
    if names.has_duplicates:
        raise ValueError(f"The reference has several profiles named {names[names.duplicated()][0]!r}. Average them.")
    if (is_bad := ~((means >= 0) & (means < np.inf))).any():
        gene, kind = np.argwhere(is_bad)[0]
        raise ValueError(
            f"The reference's table has {means[gene, kind]} for {table.index[gene]!r} in {names[kind]!r}. It must hold "
            "means of raw counts: not scaled, not logged, and with 0 for a gene that a type lacks."
        )
    columns, theirs = _shared(adata, pd.DataFrame(index=table.index), means.sum(1), len(names))
    cells = means[theirs].T.repeat(2, axis=0)
    return names, sp.csr_array(cells * (_TABLE_COUNTS / cells.mean())), np.arange(len(cells)) // 2, columns


def _shared(adata: AnnData, var: Any, totals: np.ndarray, n_types: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns of the genes in the slide, and in the reference."""
    theirs = namesakes.match(adata.var, var, totals)
    columns = np.flatnonzero(theirs >= 0)
    cure = (
        f"The slide has {options.listing(adata.var_names, 3)}; the reference has {options.listing(var.index, 3)}. "
        "Give one of them a column of `var` with the other's kind of names, and check the species."
    )
    _check_genes(totals[theirs[columns]], n_types, "the slide's genes", cure)
    return columns, theirs[columns]


def _check_genes(totals: np.ndarray, n_types: int, which: str, cure: str) -> None:
    if (n_genes := np.count_nonzero(totals)) < (needed := max(_FEWEST_GENES, n_types)):
        raise ValueError(
            f"Too few shared genes: the reference has counts of only {n_genes} of {which}, and its {n_types} types "
            f"need {needed} or more. {cure}"
        )


def _check_types(names: pd.Index, which: str, cure: str) -> None:
    if not 2 <= len(names) <= MOST_FACTORS:
        cure = cure if len(names) < 2 else "Use coarser types."
        raise ValueError(f"A reference needs from 2 to {MOST_FACTORS:,} types, but {len(names):,} {which}. {cure}")
