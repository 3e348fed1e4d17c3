"""The factors, the groups and the tests, as the page's template takes them."""

from typing import Any

import numpy as np
import pandas as pd

from nsf import get, pl
from nsf._adata.common import frames
from nsf._adata.inputs.genes import names_of
from nsf._adata.results import Result, flags, labels, names
from nsf._core.model.evidence import SIGNIFICANT
from nsf._core.model.postprocess import normalized
from nsf._core.runtime import threads
from nsf._report._pictures import Maps, chart
from nsf.pl._palette import by_name, of_labels

_N_GENES, _N_TERMS, _N_ROWS, _N_PANELS = 10, 3, 30, 12
_SOME_OF_A_GENE = 0.1  # a search finds the factors that carry so much of it
_GROUPINGS = {
    "domains": "Regions that are made of the same factors in the same proportions. The confidence, from 0 to 1, is how "
    "well repeated clusterings agree there.",
    "labels": "Kinds of cell, by the factors that each cell has made itself. The confidence is a cell's mean "
    "probability of its label, among these.",
    "types": "The reference's type that leads in each spot or cell. The confidence is its mean probability.",
}
_TESTS = {  # each with its heading, and how to read it
    "colocalization": (
        "Kinds that lie together",
        "The ratio is how much more often two kinds meet at a distance than if they lay independently. Each pair is "
        "listed at its clearest distance, in the unit of the coordinates.",
    ),
    "neighborhood_genes": (
        "Genes beside another kind",
        "How a gene changes in one kind of cell when it is beside another, beyond what spills from there.",
    ),
    "distance": ("Along a border", "What rises or falls toward the border of {to}, on each side of it."),
    "differential": (
        "Comparison of samples",
        "Which {of} differ with {condition}. Each sample counts once, however many cells it has, and a change is "
        "relative to those that do not change.",
    ),
}
_HEADINGS = {
    "log2_fold_change": "log₂ fold change",
    "log2_ratio": "log₂ ratio",
    "ci_low": "95% from",
    "ci_high": "to",
    "padj": "adjusted p",
}


def factors(result: Result, maps: Maps | None, shown: dict[str, Any]) -> list[dict[str, Any]]:
    """The rows of the summary, each with its map of shares."""
    table, values = get.summary(result.adata, n_terms=_N_TERMS, **shown), result.factors()
    genes = result.top_names(_N_GENES, "evidence", shown["gene_symbols"])
    if maps:
        values.depths  # noqa: B018 - once, before the threads ask for it
    drawn = threads.run(lambda i: maps and maps.of_values(values.column(i, "lda")), range(len(table)))
    return [
        {column: value for column, value in row.items() if not pd.isna(value)}
        | {"name": name, "genes": genes[:, i], "map": drawn[i], "is_share": result.fit.nonnegative}
        | {"flags": flags.split(row.get("flags", ""), row.get("flag_reasons", ""))}
        for i, (name, row) in enumerate(table.iterrows())
    ]


def genes(result: Result, gene_symbols: str | None) -> list[tuple[str, list[list[int]]]]:
    """For the search: each gene with the factors that carry it, and their percentages. One outside the fit has none."""
    shares = result.loadings() if result.fit.nonnegative else normalized(result.loadings() ** 2, 1)
    found: list[list[list[int]]] = [[] for _ in range(result.adata.n_vars)]
    for column, own in zip(result.columns, shares, strict=True):
        best = np.argsort(-own, kind="stable")
        found[column] = [[int(i), round(100 * own[i])] for i in best if 0 < own[i] >= min(_SOME_OF_A_GENE, own.max())]
    return list(zip(names_of(result.adata, gene_symbols), found, strict=True))


def grouping(result: Result, of: labels.Of, maps: Maps | None, shown: dict[str, Any]) -> dict[str, Any]:
    """The domains or the labels."""
    table = (get.domains if of == "domains" else get.cell_types)(result.adata, n_genes=8, **shown)
    groups, names_now = labels.read(result, of), frames.text(table.index)
    table = table.assign(name=names_now, color=names_now.map(by_name(result, of)))
    without, are_types = labels.made_without(result, of), of == "labels" and result.params.get("deconvolved")
    set_aside = result.table.index[names.are_set_aside(result.table)]
    return {
        "of": of,
        "text": _GROUPINGS["types" if are_types else of],
        "image": maps and maps.of_labels(groups.codes, of_labels(result, of, groups)),
        "rows": table.to_dict("records"),
        "without": without,
        "despite": [] if are_types else set_aside.difference(without, sort=False),
    }


def test(result: Result, tool: str, record: dict[str, Any]) -> dict[str, Any]:
    """Its chart, and its clearest rows."""
    table, (heading, text) = record["table"].sort_values("pvalue", kind="stable"), _TESTS[tool]
    only = []
    if tool == "colocalization":
        pairs = pd.DataFrame(np.sort(table[["group", "near"]].to_numpy(str)), table.index)
        table = table[(pairs[0] != pairs[1]) & ~pairs.assign(condition=table.get("condition")).duplicated()]
        only = [list(table["group"].unique()[: _N_PANELS // 2])]
    elif tool == "differential":
        only = [list(table["factor"].unique()[:_N_PANELS])]
        table = table.rename(columns={"factor": record["of"][:-1]})
    found = table[table["padj"] < SIGNIFICANT].drop(columns="pvalue")
    listed = found.head(_N_ROWS).replace("", None).dropna(axis=1, how="all")
    return {
        "tool": tool,
        "heading": heading,
        "text": text.format_map(record),
        "chart": chart(getattr(pl, tool), result.adata, *only, key=result.key) if len(table) else None,
        "n_tested": len(table),
        "n_found": len(found),
        "columns": [_HEADINGS.get(name, name) for name in listed],
        "rows": listed.astype(object).where(listed.notna(), "").to_numpy().tolist(),
    }
