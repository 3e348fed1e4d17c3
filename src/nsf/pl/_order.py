"""The order and the groups of the sections in a map, by columns of `obs`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.results import Result


def arranged(
    result: Result, members: Mapping[int, np.ndarray], groupby: str | None, sort_by: str | None
) -> list[tuple[int, str | None]]:
    """The codes of these sections in their order, each with the heading of its group."""
    order = list(members)
    if sort_by is not None:
        ranks, _ = _ranks(result, members, sort_by, "sort_by")
        order.sort(key=ranks.__getitem__)
    if groupby is None:
        return [(code, None) for code in order]
    ranks, values = _ranks(result, members, groupby, "groupby")
    headings = [_heading(groupby, value) for value in values] + [f"{groupby}: missing"]
    return [(code, headings[ranks[code]]) for code in sorted(order, key=ranks.__getitem__)]


def _ranks(
    result: Result, members: Mapping[int, np.ndarray], name: str, argument: str
) -> tuple[dict[int, int], pd.Index]:
    """Where each section's value stands among the column's, and those values. A missing one is after them all."""
    if result.params["library_key"] is None:
        raise ValueError(f"This fit has no sections: it was made without `library_key`. Leave `{argument}` out.")
    column = frames.lookup(result.adata.obs, name, "obs", argument)
    try:
        codes, values = pd.factorize(column, sort=True)
    except TypeError as error:
        raise ValueError(f"adata.obs[{name!r}] cannot be sorted. Give `{argument}` text or numbers.") from error
    codes[codes < 0] = len(values)
    if mixed := [code for code, rows in members.items() if np.ptp(codes[rows])]:
        where = options.listing(result.sections.names[mixed], 3)
        raise ValueError(
            f"adata.obs[{name!r}] varies, or is partly missing, within {where}. "
            f"`{argument}` needs a column with one value for each section, such as its patient or condition."
        )
    return {code: codes[rows[0]] for code, rows in members.items()}, values


def _heading(name: str, value: Any) -> str:
    """A number or a truth value says nothing without the name of its column."""
    text = frames.as_text(value)
    return text if isinstance(value, str | bytes) else f"{name}: {frames.without_zero_fraction(text)}"
