"""The rows of a stored test that a plot is asked for."""

from typing import Any

import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.inputs import pieces


def chosen(table: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    """Those whose columns have a value, or one of a list. `None` takes all."""
    for column, values in wanted.items():
        if values is not None:
            known = dict.fromkeys(table[column].unique())
            for name in (names := frames.text(pieces.as_list(options.plain(values)))):
                options.lookup(known, name, "the tested rows that the other arguments leave", column)
            table = table[table[column].isin(names)]
    if table.empty:
        raise ValueError("There is nothing to draw: nothing was tested, or nothing was asked for.")
    return table


def comparisons(table: pd.DataFrame) -> pd.Series:
    """For each row, a line of a title that says which samples it compares, if any."""
    if "condition" not in table:
        return pd.Series("", table.index)
    levels, references = (table[column].astype(str) for column in ("condition", "reference"))
    return ("\n" + levels + " against " + references).where(references != "", "\nfor each unit of " + levels)
