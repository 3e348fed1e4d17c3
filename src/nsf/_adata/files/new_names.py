"""New names for factors, labels or domains, from a mapping, a table or its file."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.files import delimited
from nsf._adata.inputs import pieces
from nsf._adata.results.names import NO_MATCH

Names: TypeAlias = Mapping[Any, Any] | pd.Series | pd.DataFrame | str | os.PathLike[str]

_KINDS = ("factor", "domain", "label")
_NEW = ("name", "new_name", "cell_type")


def read(names: Names, kind: str) -> dict[str, str]:
    """Each old name's new one, without the rows that have none. `kind` is what a table calls the old ones."""
    found: dict[str, str] = {}
    for old, new in _pairs(names, kind):
        if not (pd.api.types.is_scalar(old) and pd.api.types.is_scalar(new)):
            raise TypeError(f"names has {old!r}: {new!r}. It goes from each {kind} to its one new name.")
        if pd.isna(new) or (new := spelled(new)) in ("", NO_MATCH):
            continue
        if found.setdefault(old := spelled(old), new) != new:
            raise ValueError(f"names calls {old!r} both {found[old]!r} and {new!r}. Keep one.")
    return found


def spelled(name: Any) -> str:
    """As names are compared and stored."""
    return frames.without_zero_fraction(delimited.tidy(frames.as_text(name)))


def _pairs(names: Names, kind: str) -> Iterable[Any]:
    if isinstance(names, Mapping):
        return names.items()
    if isinstance(names, str | os.PathLike):
        names = _table(Path(names).expanduser(), kind)
    elif isinstance(names, pd.Series):
        names = names.to_frame("name").rename_axis(names.index.name or kind)
    elif not isinstance(names, pd.DataFrame):
        raise TypeError(f"names must be a dict from old to new names, a table or its path, not {type(names).__name__}.")
    is_numbered = names.index.name is None and pd.api.types.is_integer_dtype(names.index)
    table = names if is_numbered else names.reset_index(names=names.index.name or "", allow_duplicates=True)
    _check_kind(table.columns, kind)
    if (columns := _columns(table.columns, kind)) is None and table.shape[1] != 2:
        raise ValueError(f"names needs the columns {kind!r} and 'name'. It has {options.listing(names.columns)}.")
    return table.iloc[:, columns or [0, 1]].itertuples(index=False)


def _check_kind(header: Sequence[Any], kind: str) -> None:
    """Domains, labels and factors all answer to numbers, so the one's table would fit the other."""
    found = [each for each in _KINDS if delimited.find_column(header, each) == 0]
    if found and delimited.find_column(header, kind) is None:
        raise ValueError(f"names is a table of {found[0]}s, and not of {kind}s. Pass of='{found[0]}s'.")


def _columns(header: Sequence[Any], kind: str) -> list[int] | None:
    """A saved index has no name."""
    old, new = delimited.find_column(header, kind, "", "Unnamed: 0"), delimited.find_column(header, *_NEW)
    return None if old is None or new is None else [old, new]


def _table(path: Path, kind: str) -> pd.DataFrame:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. names is a dict, a table or the path of a .csv file.")
    if path.suffix.lower() in (".xlsx", ".xls"):
        raise ValueError(f"{path} is a workbook. Save the sheet as .csv, or open it with pandas.read_excel.")
    table = delimited.find(path, lambda row: any(_columns(row, each) for each in _KINDS))
    if table is not None:
        _check_kind([name for name in table.names if name], kind)
    if table is None or (columns := _columns(table.names, kind)) is None:
        raise ValueError(f"{path} has no header with the columns {kind!r} and 'name'. Add one.")
    rows = pd.concat(chunk[columns] for chunk in table.chunks(columns)).set_axis([kind, "name"], axis=1)
    return rows[~pieces.is_gap(rows["name"].fillna("").to_numpy())]  # R writes NA for no name
