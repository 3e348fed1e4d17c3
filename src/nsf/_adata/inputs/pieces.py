"""Groups of observations: those that the user names, and the columns of `obs` that may name pieces of tissue."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options

_SAMPLE = re.compile(
    r"section|librar|sample|slide|slice|batch|puck|donor|patient|replicate|panel|dataset|orig.ident|mouse|animal"
    r"|specimen|experiment|(?<![a-z])(run|well)"
)
_FIELD = re.compile(r"fov|(?<![a-z])(field|tile|core|roi)")  # of one run, so they share a panel
_CELL_TYPE = re.compile(r"cell.?type|cluster|leiden|louvain|annot")
_BIOLOGY = re.compile(r"(?<!geno)type|label|class|layer|domain|niche")
_MEASUREMENT = re.compile(r"count|gene|feature|umi|area|volume|row|col")
# These start anew in each field of view, so that equal values are never neighbors.
_WITHIN_A_FIELD = re.compile(r"cell.?id|instance|barcode|(?<![a-z])(px|mm|um)$|local|centroid|center")
_SLIDE_BARCODE = re.compile(r"(slide|sample|section|library|patient|donor).?barcode|barcode.?slide")
# As Python, R and spreadsheets write them. "none" and "-" are left, since treatments and stains are so named.
_GAPS = {"", "nan", "NaN", "NAN", "NaT", "None", "<NA>", "NA", "N/A", "n/a", "#N/A", "null", "NULL"}
MOST_SAMPLES = 5000
"""No study has more. A column with more values names cells."""
_MOST_WITHOUT_HINT = 50  # values in a column that looks like nothing: each such column costs a search for neighbors
_FEWEST_MEMBERS = 5  # on average; smaller groups are no pieces of tissue
_MOST_GROUPS, _ANY_GROUPS = {"library_key": 100_000, "batch_key": 10_000}, 1000  # so many may be of any size


class Groups(NamedTuple):
    """Each observation's code, and the groups' names."""

    codes: np.ndarray
    names: np.ndarray

    @property
    def firsts(self) -> np.ndarray:
        """The first observation of each group."""
        return np.unique(self.codes, return_index=True)[1]

    def within(self, outer: "Groups") -> "Groups":
        """Each group split by the outer ones."""
        codes, pairs = pd.factorize(outer.codes.astype(np.int64) * len(self.names) + self.codes, sort=True)
        theirs, own = np.divmod(pairs, len(self.names))
        return Groups(codes.astype(np.int32), outer.names[theirs] + ", " + self.names[own])


class Candidate(NamedTuple):
    """A column that may name pieces of tissue, and the hints that it does."""

    name: Any
    groups: Groups
    named: bool  # as pieces are
    concatenated: bool  # each group is one run of rows, as anndata.concat leaves them
    may_differ_in_panel: bool
    in_runs: bool = False  # as `concatenated`, also if its name says that the rows may have been sorted by it


def as_list(key: Any) -> list[Any]:
    """The columns that a key names."""
    return [] if key is None else key if isinstance(key, list) else [key]


def are_there(adata: AnnData, key: Any) -> bool:
    """Whether `obs` has all the columns that a key names."""
    return set(as_list(key)) <= set(adata.obs.columns)


def groups(adata: AnnData, key: Any, argument: str) -> Groups:
    """Those of a column, or each combination of several. Without a key there is one group, whose name is empty."""
    found = None
    for name in as_list(key):
        column = frames.lookup(adata.obs, name, "obs", argument)
        own = factorize(column)
        if len(bad := np.flatnonzero(is_gap(own.names)[own.codes])):
            spelled = "NaN" if pd.isna(column.iloc[bad[0]]) else repr(own.names[own.codes[bad[0]]])
            raise ValueError(
                f"adata.obs[{name!r}] is missing ({spelled}) for {len(bad):,} observations: "
                f"{options.some_rows(bad, adata.obs_names)}. Label or remove them: `{argument}` needs a label for each."
            )
        found = own if found is None else own.within(found)
    most = min(_MOST_GROUPS.get(argument, 0), max(adata.n_obs // _FEWEST_MEMBERS, _ANY_GROUPS))
    if found and most and len(found.names) > most:
        raise ValueError(
            f"{argument}={key!r} has {len(found.names):,} groups, and the limit for {adata.n_obs:,} observations is "
            f"{most:,}. Name a column with slides, runs or fields of view, or fit the data in parts."
        )
    return found or Groups(np.zeros(adata.n_obs, np.int32), np.array([""], object))


def is_gap(names: np.ndarray) -> np.ndarray:
    """Which names stand for a missing value."""
    return np.array([name.strip() in _GAPS for name in names], bool)


def factorize(column: Any) -> Groups:
    """The groups of equal values. Missing ones are a group."""
    codes, names = pd.factorize(column, sort=True, use_na_sentinel=False)
    return Groups(codes.astype(np.int32), frames.text(names).to_numpy(object))


def candidates(adata: AnnData) -> list[Candidate]:
    """The columns of any type that have few distinct values."""
    images, attributes = adata.uns.get("spatial"), adata.uns.get("spatialdata_attrs", {})
    libraries = set(images) if isinstance(images, Mapping) else set()
    most, kept = min(MOST_SAMPLES, adata.n_obs // _FEWEST_MEMBERS), []
    for name in dict.fromkeys(adata.obs.columns):
        if _WITHIN_A_FIELD.search(title := str(name).lower()) and not _SLIDE_BARCODE.search(title):
            continue
        column = frames.column(adata.obs, name)
        if (found := _few_groups(column, most)) is not None:
            is_listed = name == attributes.get("region_key") or set(found.names) <= libraries
            kept.append(_with_hints(name, found, is_listed, pd.api.types.is_numeric_dtype(column)))
    return [each for each in kept if each.named or each.concatenated or len(each.groups.names) <= _MOST_WITHOUT_HINT]


def _few_groups(column: pd.Series, most: int) -> Groups | None:
    try:
        few = column.iloc[: 2 * most].nunique() <= most and 1 < column.nunique(dropna=False) <= most
        return factorize(column) if few else None
    except TypeError:  # lists and the like
        return None


def _with_hints(name: Any, found: Groups, is_listed: bool, is_numeric: bool) -> Candidate:
    title = frames.as_text(name).lower()
    if _CELL_TYPE.search(title) and not is_listed:
        return Candidate(name, found, named=False, concatenated=False, may_differ_in_panel=False)
    is_sample, is_field = is_listed or bool(_SAMPLE.search(title)), bool(_FIELD.search(title))
    may_be_sorted = _BIOLOGY.search(title) or (is_numeric and _MEASUREMENT.search(title))
    in_runs = int(np.count_nonzero(np.diff(found.codes))) < len(found.names)
    concatenated = in_runs and not may_be_sorted
    is_joined = concatenated and not (is_numeric or is_field)
    is_named = is_sample or is_field
    return Candidate(name, found, is_named, concatenated, is_sample or is_joined, in_runs and not is_numeric)
