"""The domains or the cells' labels in `obs`, as they are now: users rename, merge and subset them."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.results import columns, keys
from nsf._adata.results.result import Result

Of = Literal["domains", "labels"]

MARKS = {"domains": "domains", "labels": "cell_types"}
"""The entry of each in `uns[key]`, which is also the name of its tool."""


def write(adata: AnnData, result: Result, of: Of, labels: pd.Categorical, confidence: np.ndarray, record: Any) -> None:
    """In place of those before, and of their test."""
    columns.write_labels(adata, result.key, mark := MARKS[of], labels, confidence)
    codes = np.full(len(result.model.size_factors), -1, np.int16)
    codes[result.rows] = labels.codes
    entry: dict[str, Any] = result.entry | {mark: record, columns.CODES[mark]: codes}
    entry[f"{of}_without"] = np.flatnonzero(~result.members.any(1))
    if entry.get("differential", {}).get("of") == of:
        del entry["differential"]
    adata.uns[result.key] = entry


def present(result: Result) -> list[Of]:
    """Which of the two a tool has made for this fit, and are still there."""
    obs, both = result.adata.obs, list[Of](["labels", "domains"])
    made = {of: list(keys.derived(result.key, MARKS[of]))[:2] for of in both if MARKS[of] in result.entry}
    return [of for of, own in made.items() if set(own) <= set(obs.columns) and frames.column(obs, own[0]).notna().any()]


def made_from(result: Result, of: Of) -> Result:
    """With the factors that their tool has seen. One that was set aside later still marks its own label."""
    return result.named(np.isin(np.arange(len(result.members)), result.entry.get(f"{of}_without", ())))


def made_without(result: Result, of: Of) -> pd.Index:
    """The names of the others."""
    return result.table.index.difference(made_from(result, of).table.index, sort=False)


def read(result: Result, of: Of) -> pd.Categorical:
    """Each observation's. Some of the categories may have no observation."""
    labels = pd.Categorical(_column(result, MARKS[of], 0))
    return pd.Categorical.from_codes(np.where(result.left_out, -1, labels.codes), dtype=labels.dtype)


def as_written(result: Result, of: Of) -> pd.Categorical:
    """Each observation's, as its tool named it."""
    return columns.as_written(result, MARKS[of])


def rewrite(result: Result, of: Of, labels: pd.Categorical) -> None:
    """The same observations under other names. Each name has the stored color of most of them."""
    column, _, slot = keys.derived(result.key, MARKS[of])
    before, uns = read(result, of), result.adata.uns
    colors = np.asarray(frames.loaded(uns.get(slot, [])))
    if len(labels.categories) < before.unique().dropna().size and as_written(result, of).isna().all():
        columns.keep_old(result.adata, "obs", column)  # an earlier nsf has kept no record to undo this by
    if len(colors) == len(before.categories) > 0:
        shared = pd.crosstab(labels.codes, before.codes).drop(index=-1, errors="ignore")
        if (origins := shared.idxmax(axis=1)).is_unique and len(origins) == len(labels.categories):
            uns[slot] = colors[origins]
        elif uns.pop(slot, None) is not None:
            options.tell(f"adata.uns[{slot!r}] had too few colors for these {of}, and is removed.")
    result.adata.obs[column] = labels


def confidence(result: Result, of: Of) -> np.ndarray:
    """Each observation's confidence."""
    return np.asarray(_column(result, MARKS[of], 1), float)


def numbers(result: Result, of: Of, labels: pd.Categorical) -> np.ndarray:
    """For each category, the number from 0 that its tool gave to most of it. No two get the same."""
    from scipy.optimize import linear_sum_assignment

    written = np.asarray(result.entry.get(columns.CODES[MARKS[of]], np.full(len(result.model.size_factors), -1)))
    found = written[result.rows]
    is_known = (labels.codes >= 0) & (found >= 0)
    shared = np.zeros((len(labels.categories), int(written.max()) + 1 + len(labels.categories)))
    np.add.at(shared, (labels.codes[is_known], found[is_known]), 1)
    # With the most observations in common, and else in the order of the categories.
    disorder = (np.arange(len(shared))[:, None] - np.arange(shared.shape[1])) ** 2
    return linear_sum_assignment(shared - disorder / (disorder.sum() + 1), maximize=True)[1]


def _column(result: Result, mark: str, which: int) -> pd.Series:
    names, obs = list(keys.derived(result.key, mark)), result.adata.obs
    name, call = names[which], f"nsf.tl.{mark}(adata, key={result.key!r})"
    if name not in obs.columns or (column := frames.column(obs, name)).isna().all():
        raise options.MissingKeyError(f"There is nothing in adata.obs[{name!r}]. Run {call} first.")
    if mark not in result.entry and names[1] in obs.columns:  # as concat leaves them
        raise options.MissingKeyError(f"adata.obs[{name!r}] is not from the fit {result.key!r}. Run {call}.")
    return column
