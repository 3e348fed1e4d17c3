"""What users have made of the columns that tools write. Nothing that may be their work is overwritten or removed."""

from collections.abc import Iterable
from itertools import count

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.results import finding, keys, records
from nsf._adata.results.result import Result

CODES = {"domains": "domain_codes", "cell_types": "label_codes"}  # where `uns[key]` has the labels as written


def keep_old(adata: AnnData, slot: str, name: str) -> None:
    """Keep what has this name, if anything does, under another one."""
    if name not in (held := getattr(adata, slot)):
        return
    taken = {str(other).lower() for other in held}  # a SpatialData's keys must differ in more than case
    new = next(new for i in count(1) if (new := f"{name}_old{i if i > 1 else ''}").lower() not in taken)
    held[new] = frames.column(held, name) if slot in ("obs", "var") else held[name]
    del held[name]
    if f"{name}_colors" in adata.uns:
        adata.uns[f"{new}_colors"] = adata.uns.pop(f"{name}_colors")
    options.tell(f"adata.{slot}[{name!r}] may be your work, or another fit's, so nsf keeps it as {new!r}.")


def make_room(adata: AnnData, slot: str, names: Iterable[str]) -> None:
    """For columns that a tool writes together. If only some are there, or they hold text, they are not the tool's."""
    held, names = getattr(adata, slot), list(names)
    if not all(name in held and pd.api.types.is_numeric_dtype(frames.column(held, name)) for name in names):
        for name in names:
            keep_old(adata, slot, name)


def check_labels(adata: AnnData, key: str, mark: str) -> None:
    """Refuse to write labels under the name of a column that no tool has made."""
    keys.check_derived(adata, key, mark)
    label, confidence, *_ = keys.derived(key, mark)
    if label in adata.obs and confidence not in adata.obs and mark not in adata.uns.get(key, ()):
        raise ValueError(f"adata.obs[{label!r}] is not from nsf. Rename it, or fit with another key_added.")


def write_labels(adata: AnnData, key: str, mark: str, labels: pd.Categorical, confidence: np.ndarray) -> None:
    """In place of those before, and of their colors."""
    _clear_labels(adata, key, mark)
    for name, slot in keys.derived(key, mark).items():
        if slot == "obs":
            keep_old(adata, slot, name)
    keys.write_derived(adata, key, mark, labels, confidence)


def _clear_labels(adata: AnnData, key: str, mark: str) -> None:
    """Remove domains or cell types that are as a tool wrote them, and keep others that came from one."""
    label, confidence, *_ = keys.derived(key, mark)
    records.remove(adata, label)
    if mark in adata.uns.get(key, ()):
        if label in adata.obs and not _are_as_written(adata, key, mark, label):
            keep_old(adata, "obs", label)
        keys.write_derived(adata, key, mark)
    elif label in adata.obs and confidence in adata.obs:  # anndata.concat drops `uns`
        keep_old(adata, "obs", label)
        keep_old(adata, "obs", confidence)


def clear_for_fit(adata: AnnData, key: str, source: str) -> None:
    """Free the slots of a new fit, and take away what was made of the one before it, but for its `source` of counts."""
    records.remove(adata, f"X_{key}")
    for mark in keys.DERIVED:
        if mark in CODES:
            _clear_labels(adata, key, mark)
        elif source == f"layers/{key}_{mark}":
            continue
        elif mark in adata.uns.get(key, ()) or f"{key}_{mark}" in adata.varm:
            keys.write_derived(adata, key, mark)
    if not keys.has_remains(adata, key):
        for slot, name in keys.of_fit(key):
            keep_old(adata, slot, name)


def as_written(found: Result, mark: str) -> pd.Categorical:
    """Each observation's domain or cell type, as its tool named it. All are missing if no tool did."""
    if (record := found.entry.get(mark)) is None:
        return pd.Categorical([None] * len(found.rows))
    names = np.arange(1, record["n_domains"] + 1).astype(str) if mark == "domains" else keys.label_names(record)
    return pd.Categorical.from_codes(np.asarray(found.entry[CODES[mark]])[found.rows], pd.Index(names, dtype=object))


def _are_as_written(adata: AnnData, key: str, mark: str, column: str) -> bool:
    try:
        found = finding.lined_up(adata, key)
    except (ValueError, OSError):
        return False
    codes, names = (first := as_written(found, mark)).codes, first.categories
    now = pd.Categorical(frames.column(adata.obs, column))
    places = names.get_indexer(frames.text(now.categories))
    return np.array_equal(np.append(np.where(places < 0, -2, places), -1)[now.codes], codes)
