"""The tables as sheets of a workbook, in which text is never a formula, a date or a link."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nsf import get
from nsf._adata.common import options
from nsf._adata.inputs.genes import names_of
from nsf._adata.results import Result, description, labels, records

_N_TOP_GENES = 50
_MOST_TESTS = 100_000  # rows of a sheet; nobody scrolls past them, and a million would not fit
_WIDTHS = 10, 60  # of a column, in letters


def sheets(result: Result, shown: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """By their names. `shown` are the arguments that the functions of `get` share."""
    adata = result.adata
    genes = names_of(adata, shown["gene_symbols"])[result.columns].rename("gene")
    found = {
        "factors": get.summary(adata, n_genes=10, n_terms=3, **shown).rename_axis("factor"),
        "top_genes": get.top_genes(adata, _N_TOP_GENES, **shown),
        "loadings": pd.DataFrame(result.loadings(), genes, result.table.index),
    }
    for of in labels.present(result):
        found[of] = (get.domains if of == "domains" else get.cell_types)(adata, n_genes=10, **shown)
    found = {name: table.reset_index(allow_duplicates=True) for name, table in found.items()}
    if "enrichment" in result.entry:
        found["enrichment"] = result.entry["enrichment"]
    for tool, record in records.of_fit(adata, result.key).items():
        if len(table := record["table"]) > _MOST_TESTS:
            options.tell(f"Of the {len(table):,} rows of tl.{tool}, the workbook has the {_MOST_TESTS:,} clearest.")
            table = table.nsmallest(_MOST_TESTS, "pvalue")
        found[tool] = table
    methods = pd.DataFrame({"methods": [description.paragraph(result), description.CITATION]})
    return found | {"diagnostics": get.diagnostics(adata, key=result.key), "methods": methods}


def write(tables: dict[str, pd.DataFrame], path: Path) -> None:
    """Each cell by its type: left to choose, the library would take "{=1}" for a formula."""
    from xlsxwriter import Workbook

    with Workbook(stream := io.BytesIO(), {"in_memory": True}) as book:
        text, heading, prose = (
            book.add_format({"num_format": "@", **own}) for own in ({}, {"bold": True}, {"text_wrap": True})
        )
        for name, table in tables.items():
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 1)
            for column, (title, values) in enumerate(table.items()):
                longest = max(len(each) for each in [str(title), *values[:100]] if isinstance(each, str))
                sheet.set_column(column, column, np.clip(longest + 2, *_WIDTHS) * (1 + (name == "methods")))
                sheet.write_string(0, column, str(title), heading)
                for row, value in enumerate(values.tolist(), 1):
                    if isinstance(value, bool):
                        sheet.write_boolean(row, column, value)
                    elif isinstance(value, int | float) and np.isfinite(value):
                        sheet.write_number(row, column, value)
                    elif not pd.isna(value) and value != "":
                        sheet.write_string(row, column, str(value), prose if name == "methods" else text)
    path.write_bytes(stream.getvalue())
