"""A reference in a file: labelled cells, whose matrices stay on disk, or a table of mean profiles."""

import re
import warnings
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd
import zarr

from nsf._adata.common import tables
from nsf._adata.files import delimited
from nsf._adata.files.delimited import MISSING, is_number
from nsf._adata.files.readers import folders, layouts, stores

_TITLE_OF_GENES = re.compile(r"|\.\.\.1|unnamed: 0|index|\D*(gene|feature|symbol|name|id)s?", re.IGNORECASE)


def read(path: Path) -> ad.AnnData | pd.DataFrame:
    """By the end of its name."""
    if not path.exists():
        raise FileNotFoundError(f"The reference {path} does not exist.")
    if path.name.lower().removesuffix(".gz").endswith((".csv", ".tsv", ".txt")):
        return _table(path)
    if path.suffix.lower() not in (".h5ad", ".zarr"):
        raise ValueError(
            "--reference takes an .h5ad file or a .zarr store of labelled cells, or a .csv or .tsv table of the types' "
            f"mean counts, unlike {path}."
        )
    if stores.is_zarr(path) or h5py.is_hdf5(path):
        with folders.reading(path, "an AnnData"), warnings.catch_warnings(action="ignore"):  # as in `read_input`
            root = zarr.open_group(path, mode="r") if path.is_dir() else h5py.File(path, "r")
            if (
                all("encoding-type" in root[name].attrs for name in ("var", "raw/var") if name in root)
                and "obs" in root
            ):
                return _on_disk(root)
    return tables.table(
        layouts.read_input(path), None
    )  # a SpatialData, an old format, or an error that says what it is


def _on_disk(root: Any) -> ad.AnnData:
    """`backed="r"` would read the layers and the graphs."""

    def matrix(name: str) -> Any:
        return ad.io.sparse_dataset(root[name]) if "data" in getattr(root[name], "keys", list)() else root[name]

    parts = {name: ad.io.read_elem(root[name]) for name in ("obs", "var")}
    parts |= {"X": matrix("X")} if "X" in root else {}
    parts |= {"raw": {"X": matrix("raw/X"), "var": ad.io.read_elem(root["raw/var"])}} if "raw/X" in root else {}
    layers = {name: matrix(f"layers/{name}") for name in root.get("layers", ())}
    return ad.AnnData(**parts, layers=layers, uns={"log1p": {}} if "uns/log1p" in root else {})


def _table(path: Path) -> pd.DataFrame:
    """Its columns of text stay text. If it has none, the first has the names."""
    if (table := delimited.find(path, _is_header)) is None:
        raise ValueError(f"{path} has no header with the names of types or genes. Give it one, above the mean counts.")
    by_column = zip_longest(*table.sample, fillvalue="")
    texts = [place for place, fields in enumerate(by_column) if _are_words(fields)]
    labels, mark = set(texts or [0]), table.decimal_mark(is_whole=False)
    rows = pd.concat(table.chunks(labels, mark))
    columns = {
        place: column.map(delimited.tidy) if place in labels else table.numbers(column, mark)
        for place, column in rows.items()
        if table.names[place] or column.notna().any()
    }
    frame = pd.DataFrame(columns) if texts else pd.DataFrame(columns).set_index(0)
    return frame.rename(columns=lambda place: delimited.tidy(table.names[place]))


def _are_words(fields: Sequence[str]) -> bool:
    filled = [field for field in fields if field.lower() not in MISSING]
    return 2 * sum(any(map(str.isalpha, field)) and not is_number(field) for field in filled) > len(filled)


def _is_header(row: list[str]) -> bool:
    """Names, or the numbers of clusters after the title of the genes. R writes no such title."""
    if sum(map(bool, row)) < 2 or ";" in row[0]:  # a comma in a name is not the delimiter
        return False
    numbers = [field for field in row if is_number(field)]
    is_titled = len(numbers) == len(row) or bool(numbers and _TITLE_OF_GENES.fullmatch(row[0]))
    return all(map(str.isdigit, numbers)) and len(set(numbers)) == len(numbers) and (_are_words(row[1:]) or is_titled)
