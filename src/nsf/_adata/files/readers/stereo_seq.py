"""Stereo-seq's GEM tables, summed in square bins or in cells."""

import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from nsf._adata.common import options
from nsf._adata.files import text
from nsf._adata.files.readers import folders, gem

_DEFAULT_SIZE = 50  # spots, which is 25 µm and the vendor's usual bin


def find_tables(folder: Path) -> list[Path]:
    """Those of a folder that are named as such."""
    named = re.compile(r"(.*[_. -])?gem([_. -].*\.(tsv|txt|csv)|\.(tsv|txt|csv))?(\.gz)?", re.IGNORECASE)
    return [path for path in folders.entries(folder) if path.is_file() and named.fullmatch(path.name)]


def find(path: Path) -> Path | None:
    """The file if it is one, under any name, or a folder's only one."""
    if not path.is_dir():
        return path if re.search(r"\.gem(\.gz)?$", path.name, re.IGNORECASE) or gem.is_one(path) else None
    if len(found := find_tables(path)) > 1:
        names = options.listing(each.name for each in found)
        raise ValueError(f"{path} has several GEM tables: {names}. Give one of these files as the input.")
    return found[0] if found else None


def read(path: Path, size: int | None, argument: str) -> AnnData:
    """Bins whose side is `size` spots. Without one, the file's own cells or bins, or else the usual bins."""
    table = gem.open_table(path)
    own = _own_size(table)
    if size is None and not (gem.has_cells(table) or own > 1):
        options.tell(f"Summing Stereo-seq's spots in bins of {_DEFAULT_SIZE} a side. {argument} chooses another size.")
        size = _DEFAULT_SIZE
    elif size is None and not gem.has_cells(table):
        size = own
    if size is not None and size % own:
        raise ValueError(f"{path} is in bins of {own} spots a side already. Set {argument} to a multiple of that.")
    return gem.parsed(table, lambda parts: _summed(parts, size, own, path))


def _own_size(table: text.Table) -> int:
    """Of the bins that the file has already, as the comments above its header give it."""
    comments = "\n".join(line for _, line in islice(text.lines(table.path, quiet=True), table.first_line - 1))
    match = re.search(r"#\s*BinSize\s*=\s*([1-9]\d*)", comments, re.IGNORECASE)
    return int(match[1]) if match else 1


def _summed(parts: Iterable[pd.DataFrame], size: int | None, own: int, path: Path) -> AnnData:
    """By bin, or by cell if there is no size. Each part is summed as it comes, so the table is never in memory."""
    places, genes, blocks, step = [], [], [], 0
    for part in parts:
        xy, counts = part[["x", "y"]].to_numpy(float), part["count"].to_numpy(float)
        # Bins of a binned file are numbered, or else lie whole bins apart.
        step = step or (own if ((xy - xy[0]) % own).any() else 1)
        if size is None:
            rows, keys = pd.factorize(part["cell"])
            sums = [np.bincount(rows, weights) for weights in (*(xy.T * counts), counts)]
            places.append(pd.DataFrame(np.transpose(sums), np.asarray(keys)))
        else:
            rows, keys = pd.factorize(np.floor(xy * step / size) @ [1, 1j])
            places.append(pd.DataFrame(index=keys))
        columns, ids = pd.factorize(part["gene"])
        first = np.unique(columns, return_index=True)[1]
        genes.append(pd.Series(np.asarray(part.get("name", part["gene"]).iloc[first]), np.asarray(ids)))
        blocks.append(sparse.csr_array((counts.astype(np.float32), (rows, columns)), (len(keys), len(ids))))

    (rows, keys), (columns, ids) = _numbered(places), _numbered(genes)
    entries = [block.tocoo() for block in blocks]
    at = [
        np.concatenate([codes[each.coords[axis]] for codes, each in zip(parts, entries, strict=True)])
        for axis, parts in enumerate([rows, columns])
    ]
    matrix = sparse.csr_matrix((np.concatenate([each.data for each in entries]), at), (len(keys), len(ids)))
    matrix.eliminate_zeros()
    names = pd.concat(genes).groupby(level=0).first().reindex(ids)
    var = pd.DataFrame({"gene_ids": ids} if (names != ids).any() else {}, np.where(names == "", ids, names))
    if size is None:
        return _cells(matrix, var, pd.concat(places).groupby(level=0).sum().reindex(keys), path)
    corners = (np.column_stack([keys.real, keys.imag]) * size).astype(np.int64)
    obs = pd.DataFrame(index=[f"{x}_{y}" for x, y in corners.tolist()])
    return AnnData(matrix, obs, var, obsm={"spatial": corners + (size - 1) / 2})


def _numbered(parts: list) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct labels of all parts, in order, and where each part's stand among them."""
    labels, codes = np.unique(np.concatenate([part.index.to_numpy() for part in parts]), return_inverse=True)
    return np.split(codes.astype(np.int32), np.cumsum([len(part) for part in parts])[:-1]), labels


def _cells(matrix: sparse.csr_matrix, var: pd.DataFrame, sums: pd.DataFrame, path: Path) -> AnnData:
    """At the mean place of their counts. Cell 0 gathers those that are in no cell."""
    kept = ~sums.index.isin(["0", ""]) & (sums[2] > 0).to_numpy()
    if not kept.any():
        raise ValueError(f"{path} has no counts in any cell. Give a bin size.")
    if outside := matrix[~kept].sum():
        options.tell(f"Left out {outside:,.0f} counts of {path}, which are in no cell.")
    centers = sums.loc[kept, [0, 1]].to_numpy() / sums.loc[kept, [2]].to_numpy()
    return AnnData(matrix[kept], pd.DataFrame(index=sums.index[kept]), var, obsm={"spatial": centers})
