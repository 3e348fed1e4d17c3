"""Stereo-seq's GEM tables, summed in square bins or in cells. They may have hundreds of millions of rows."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from nsf._adata.common import options
from nsf._adata.files import delimited, text
from nsf._adata.files.readers import folders, join

FARTHEST = 10**9  # spots; the largest chip is 260,000 across

_DEFAULT_SIZE = 50  # spots, which is 25 µm and the vendor's usual bin
_NAME = re.compile(r"(.*[_. -])?gem([_. -].*\.(tsv|txt|csv)|\.(tsv|txt|csv))?(\.gz)?", re.IGNORECASE)
_SPELLINGS = {
    "gene": ("geneID", "geneName", "gene"),
    "name": ("geneName",),
    "cell": ("CellID", "cell", "label"),
    "x": ("x",),
    "y": ("y",),
    "count": ("MIDCount", "MIDCounts", "UMICount", "UMICounts"),
}
_NUMBERS = ("x", "y", "count")


def find_tables(folder: Path) -> list[Path]:
    """Those of a folder that are named as such."""
    return [path for path in folders.entries(folder) if path.is_file() and _NAME.fullmatch(path.name)]


def find(path: Path) -> Path | None:
    """The file if it is one, under any name, or a folder's only one."""
    if path.is_dir():
        return folders.only(find_tables(path), path)
    has_header = any(_is_header(re.split("[\t,; ]", line)) for line in text.first_lines(path))
    return path if has_header or _NAME.fullmatch(path.name) else None


def read(path: Path, size: int | None, argument: str) -> AnnData:
    """Bins whose side is `size` spots. Without one, the file's own cells or bins, or else the usual bins."""
    if (table := delimited.find(path, _is_header)) is None:
        raise ValueError(f"{path} has no header with geneID, x, y and MIDCount. Use Stereo-seq's GEM table as it was.")
    if size is None and "cell" in _places(table.names):
        return _in_cells(path, _parts(table))
    binned = re.search(r"#\s*BinSize\s*=\s*([1-9]\d{0,8})\b", "".join(table.above), re.IGNORECASE)
    own = int(binned[1]) if binned else 1
    if size is None and own == 1:
        options.tell(f"Summing Stereo-seq's spots in bins of {_DEFAULT_SIZE} a side. {argument} chooses another size.")
        size = _DEFAULT_SIZE
    size = size or own
    if size % own:
        raise ValueError(f"{path} is in bins of {own} spots a side already. Set {argument} to a multiple of that.")
    return _in_bins(size, own, _parts(table))


def _places(names: list[str]) -> dict[str, int]:
    found = {key: delimited.find_column(names, *spellings) for key, spellings in _SPELLINGS.items()}
    return {key: place for key, place in found.items() if place is not None}


def _is_header(row: list[str]) -> bool:
    return {"gene", *_NUMBERS} <= set(_places(row))


def _parts(table: delimited.Table) -> Iterator[pd.DataFrame]:
    """Checked rows, under the keys of `_SPELLINGS`."""
    places, mark = _places(table.names), table.decimal_mark(is_whole=True)
    labels = {key: place for key, place in places.items() if key not in _NUMBERS}
    for chunk in table.chunks(labels.values(), mark):
        part = pd.DataFrame({key: table.numbers(chunk[places[key]], mark) for key in _NUMBERS})
        for key, place in labels.items():
            codes, fields = pd.factorize(chunk[place])
            names = pd.Series(fields, dtype=object).map(delimited.tidy)
            part[key] = pd.Categorical(join.as_ids(names) if key == "cell" else names).take(codes)
        faults = {
            "no gene, or a negative count": (part["gene"] == "") | (part["count"] < 0),
            f"a coordinate beyond ±{FARTHEST:,}": (part["x"].abs() > FARTHEST) | (part["y"].abs() > FARTHEST),
        }
        for fault, is_bad in faults.items():
            if is_bad.any():
                raise ValueError(f"{table.line(is_bad.idxmax())} has {fault}. Correct it.")
        yield part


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
    """At the mean place of their counts."""
    sums, moments = [], []
    for part in parts:
        sums.append(_Sums.of(part, part["cell"].array))
        xy = part[["x", "y"]].astype(float)
        weighted = xy.assign(square=(xy**2).sum(axis=1), total=1).mul(part["count"], axis=0)
        moments.append(weighted.groupby(np.asarray(part["cell"])).sum())
    matrix, names, var = _joined(sums)
    cells = pd.concat(moments).groupby(level=0).sum().loc[names]
    cells[["x", "y", "square"]] = cells[["x", "y", "square"]].div(cells["total"], axis=0)
    if not (kept := _are_cells(cells)).any():
        raise ValueError(f"{path} has no counts in any cell. Give a bin size.")
    if outside := cells["total"][~kept].sum():
        options.tell(f"Left out {outside:,.0f} counts of {path}, which are in no cell.")
    centers = cells.loc[kept, ["x", "y"]].to_numpy()
    return AnnData(matrix[kept], pd.DataFrame(index=names[kept]), var, obsm={"spatial": centers})


def _are_cells(cells: pd.DataFrame) -> np.ndarray:
    """The vendor numbers cells from 0, and other tools give 0 to all that is in no cell. Its size tells which it is."""
    kept = ~cells.index.str.lower().isin({"0", "-1", *delimited.MISSING}) & (cells["total"].to_numpy() > 0)
    if {"0", "1"} <= set(cells.index):
        radii = np.sqrt((cells["square"] - cells["x"] ** 2 - cells["y"] ** 2).clip(lower=1))
        if all(0 < sizes["0"] <= 2 * sizes[kept].max() for sizes in (cells["total"], radii)):
            return kept | (cells.index == "0")
    return kept


class _Sums(NamedTuple):
    """A part of the table, summed as it comes, so that the whole is never in memory."""

    counts: sparse.coo_array
    places: np.ndarray  # of its rows
    genes: np.ndarray  # the ids of its columns
    names: np.ndarray

    @classmethod
    def of(cls, part: pd.DataFrame, places: np.ndarray | pd.Categorical) -> Self:
        (rows, distinct), (columns, genes) = pd.factorize(places), pd.factorize(part["gene"])
        names = part.get("name", part["gene"])[~part["gene"].duplicated()]
        at = rows.astype(np.int32), columns.astype(np.int32)
        counts = sparse.csr_array((part["count"].to_numpy(np.float32), at)).tocoo()
        return cls(counts, np.asarray(distinct), np.asarray(genes), np.asarray(names))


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
