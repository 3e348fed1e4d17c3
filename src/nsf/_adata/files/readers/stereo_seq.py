"""Stereo-seq's GEM tables, summed in square bins or in cells."""

import re
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from nsf._adata.common import options
from nsf._adata.files import text
from nsf._adata.files.readers import folders, gem

_DEFAULT_SIZE = 50  # spots, which is 25 µm and the vendor's usual bin
_NAME = re.compile(r"(.*[_. -])?gem([_. -].*\.(tsv|txt|csv)|\.(tsv|txt|csv))?(\.gz)?", re.IGNORECASE)


def find_tables(folder: Path) -> list[Path]:
    """Those of a folder that are named as such."""
    return [path for path in folders.entries(folder) if path.is_file() and _NAME.fullmatch(path.name)]


def find(path: Path) -> Path | None:
    """The file if it is one, under any name, or a folder's only one."""
    if not path.is_dir():
        return path if _NAME.fullmatch(path.name) or gem.is_one(path) else None
    if len(found := find_tables(path)) > 1:
        names = options.listing(each.name for each in found)
        raise ValueError(f"{path} has several GEM tables: {names}. Give one of these files as the input.")
    return found[0] if found else None


def read(path: Path, size: int | None, argument: str) -> AnnData:
    """Bins whose side is `size` spots. Without one, the file's own cells or bins, or else the usual bins."""
    table = gem.open_table(path)
    if size is None and gem.has_cells(table):
        return gem.parsed(table, partial(_in_cells, path))
    own = _own_size(table)
    if size is None and own == 1:
        options.tell(f"Summing Stereo-seq's spots in bins of {_DEFAULT_SIZE} a side. {argument} chooses another size.")
        size = _DEFAULT_SIZE
    size = size or own
    if size % own:
        raise ValueError(f"{path} is in bins of {own} spots a side already. Set {argument} to a multiple of that.")
    return gem.parsed(table, partial(_in_bins, size, own))


def _own_size(table: text.Table) -> int:
    """Of the bins that the file has already, as the comments above its header give it."""
    comments = "\n".join(line for _, line in islice(text.lines(table.path, quiet=True), table.first_line - 1))
    match = re.search(r"#\s*BinSize\s*=\s*([1-9]\d*)", comments, re.IGNORECASE)
    return int(match[1]) if match else 1


def _in_bins(size: int, own: int, parts: Iterable[pd.DataFrame]) -> AnnData:
    """Named by their corners, and placed at their centers."""
    sums, step = [], 0
    for part in parts:
        xy = part[["x", "y"]].to_numpy(float)
        step = step or (own if ((xy - xy[0]) % own).any() else 1)  # a binned file may number its bins
        sums.append(_Sums.of(part, np.floor(xy * step / size) @ [1, 1j]))
    matrix, bins, var = _joined(sums)
    corners = size * np.column_stack([bins.real, bins.imag]).astype(np.int64)
    obs = pd.DataFrame(index=[f"{x}_{y}" for x, y in corners.tolist()])
    return AnnData(matrix, obs, var, obsm={"spatial": corners + (size - 1) / 2})


def _in_cells(path: Path, parts: Iterable[pd.DataFrame]) -> AnnData:
    """At the mean place of their counts. Cell 0 gathers those that are in no cell."""
    sums, moments = [], []
    for part in parts:
        sums.append(_Sums.of(part, cells := np.asarray(part["cell"])))
        moments.append(part[["x", "y"]].mul(part["count"], axis=0).groupby(cells).sum())
    matrix, cells, var = _joined(sums)
    totals = matrix @ np.ones(len(var))
    if not (kept := ~np.isin(cells, ["0", ""]) & (totals > 0)).any():
        raise ValueError(f"{path} has no counts in any cell. Give a bin size.")
    if outside := totals[~kept].sum():
        options.tell(f"Left out {outside:,.0f} counts of {path}, which are in no cell.")
    centers = pd.concat(moments).groupby(level=0).sum().loc[cells[kept]].to_numpy() / totals[kept, None]
    return AnnData(matrix[kept], pd.DataFrame(index=cells[kept]), var, obsm={"spatial": centers})


class _Sums(NamedTuple):
    """A part of the table, summed as it comes, so that the whole is never in memory."""

    counts: sparse.coo_array
    places: np.ndarray  # of its rows
    genes: np.ndarray  # the ids of its columns
    names: np.ndarray

    @classmethod
    def of(cls, part: pd.DataFrame, places: np.ndarray) -> Self:
        (rows, distinct), (columns, genes) = pd.factorize(places), pd.factorize(part["gene"])
        names = part.get("name", part["gene"])[~part["gene"].duplicated()]
        at = rows.astype(np.int32), columns.astype(np.int32)
        counts = sparse.csr_array((part["count"].to_numpy(np.float32), at)).tocoo()
        return cls(counts, distinct, np.asarray(genes), np.asarray(names))


def _joined(sums: list[_Sums]) -> tuple[sparse.csr_matrix, np.ndarray, pd.DataFrame]:
    """The counts, their places and their genes, each in sorted order."""
    places = np.unique(np.concatenate([part.places for part in sums]))
    ids, first = np.unique(np.concatenate([part.genes for part in sums]), return_index=True)
    rows = np.concatenate([places.searchsorted(part.places).astype(np.int32)[part.counts.row] for part in sums])
    columns = np.concatenate([ids.searchsorted(part.genes).astype(np.int32)[part.counts.col] for part in sums])
    matrix = sparse.csr_matrix((np.concatenate([part.counts.data for part in sums]), (rows, columns)))
    matrix.eliminate_zeros()
    names = np.concatenate([part.names for part in sums])[first]
    var = pd.DataFrame({"gene_ids": ids} if (names != ids).any() else {}, np.where(names == "", ids, names))
    return matrix, places, var
