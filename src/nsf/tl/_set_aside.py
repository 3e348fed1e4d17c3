from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata import results
from nsf._adata.common import Data, options, tables
from nsf._adata.results import labels, names
from nsf.tl import _stored_tests


def set_aside(
    adata: Data,
    factors: str | int | Iterable[str | int] | None,
    *,
    key: str | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Leave factors out of domains, labels and tests, because they are technical or beside the question.

    Those then see only the counts of the other factors. Stored tests of factors are run again; domains and labels stay
    until you make them anew. Tables, maps and the report still show the factors, with a mark. The fit does not change.

    Parameters
    ----------
    adata
        Holds a fit.
    factors
        As in :func:`~nsf.pl.factors`, a mask of the rows of :func:`~nsf.get.summary`, or `"flagged"` for all that have
        `flags` there. They join those that are set aside already. `None` brings all back.
    key, table_key
        Which fit.
    copy
        Return a copy, and leave `adata` as it is.

    Returns
    -------
    `None`, or the copy. Writes the column `set_aside` of `uns[key]["factors"]`.

    Examples
    --------
    >>> nsf.tl.set_aside(fitted, ["nsfh_6", "nsfh_7"])
    >>> int(nsf.get.summary(fitted)["set_aside"].sum())
    2
    """
    result = results.read(adata, key, table_key)
    table, before = result.entry["factors"], names.are_set_aside(result.entry["factors"])
    after = np.zeros(len(table), bool)
    if factors is not None:
        wanted = [factors] if isinstance(factors, str) or not isinstance(factors, Iterable) else list(factors)
        if len(wanted) == len(result.table) and pd.api.types.infer_dtype(wanted) == "boolean":
            wanted = list(result.table.index[wanted])
        if not (chosen := [i for each in wanted for i in _selected(result, each)]):
            options.tell("That selects no factor, so no more are set aside.")
        after = before | result.members[:, chosen].any(1)
    if (after | result.as_fitted.fit.is_background).all():
        raise ValueError("That would set all factors aside, and leave nothing to work with. Choose fewer.")
    tables.check_copy(result.adata, copy=copy)
    target = tables.writable(result.adata, copy=copy)
    data, result = (target, results.read(target, result.key, None)) if copy else (adata, result)
    table = (
        table.assign(**{names.SET_ASIDE: after})
        if after.any()
        else table.drop(columns=names.SET_ASIDE, errors="ignore")
    )
    target.uns[result.key] = result.entry | {"factors": table}
    if (after != before).any():
        _stored_tests.repeat_of_factors(data, target, result.key)
        tools = [
            mark for mark in labels.MARKS.values() if mark in result.entry and not result.params.get("deconvolved")
        ]
        if calls := " and ".join(f"nsf.tl.{tool}" for tool in tools):
            options.tell(f"Domains and labels stay as they are until you run {calls} again.")
    return target if copy else None


def _selected(result: results.Result, factor: str | int) -> list[int]:
    if factor != "flagged" or factor in result.table.index:
        return result.select(factor)
    if "flags" not in result.table:
        raise ValueError("This fit has no flags: it is real-valued, or from an earlier nsf. Name the factors.")
    return list(np.flatnonzero(result.table["flags"] != ""))
