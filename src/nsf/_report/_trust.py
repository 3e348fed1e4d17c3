"""What a reader should know before the findings."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsf import pl
from nsf._adata.results import Result, flags, labels, names
from nsf._adata.results.description import MODELS, counted
from nsf._report._pictures import chart

_STABLE = 0.9  # above which a factor can be expected to come back
_MOST_LABELS = 60  # in the chart of spill


class Check(NamedTuple):
    """A row of the page's first table."""

    topic: str
    lines: list[str]
    needs_care: bool = False


def checks(result: Result) -> Iterator[Check]:
    """Those of a fit that has nothing to say of a topic say so."""
    rows, table = result.entry["diagnostics"], result.table
    rows = rows[(rows["check"] != "n_factors") | (not result.params.get("deconvolved"))]  # the reference chose most

    def said(which: pd.Series) -> list[str]:
        return list(rows.loc[which, "finding"])

    is_progress, is_foreign = rows["check"].str.endswith("converged"), rows["check"].isin(["spill", "background"])
    is_warning = (rows["level"] == "warning") & ~is_progress
    yield Check("Fitted", list(_fitted(result)) + said(rows["kind"].isin(["guessed", "input"]) & ~is_warning))
    nothing = "Nothing." if "versions" in result.entry else "A fit of an earlier release has no record of that."
    yield Check("Left out", said((rows["kind"] == "left out") & ~is_warning) or [nothing])
    if is_warning.any():
        yield Check("Warnings", said(is_warning), needs_care=True)
    yield _spill(result, said(is_foreign))
    yield Check("Convergence", said(is_progress), not result.fit.converged)
    yield _stability(table)
    yield from _technical(result)


def charts(result: Result) -> dict[str, Any]:
    """By their captions."""
    drawn = {"The objective of the fit, by iteration": chart(pl.convergence, result.adata, key=result.key)}
    has_labels = result.fit.spills and "labels" in labels.present(result)
    if has_labels and len(labels.read(result, "labels").categories) <= _MOST_LABELS:
        drawn["Which labels spill into which"] = chart(pl.spill, result.adata, key=result.key)
    return drawn


def _fitted(result: Result) -> Iterator[str]:
    model, measured = result.model, result.model.size_factors > 0
    groups = [(len(model.section_names), "section"), (len(model.batch_names), "batch")]
    where = " and ".join(counted(*each) for each in groups if each[0] > 1)
    yield f"{measured.sum():,} spots or cells{f' in {where}' * bool(where)}, and {counted(len(model.genes), 'gene')}."
    if result.fit.nonnegative:
        yield f"A usual spot or cell has {np.median(model.depths[measured]):,.0f} counts of these genes."
    yield f"The model is {MODELS[result.params['model']]}."
    if len(result.rows) != len(measured):
        yield f"The maps and groups show {len(result.rows):,} spots or cells, but the factors' figures are of the fit."
    if (n_genes := np.count_nonzero(result.genes >= 0)) < len(model.genes):
        yield f"Genes were removed after the fit, so the top genes are from only {n_genes:,}."


def _spill(result: Result, found: list[str]) -> Check:
    try:
        result.spill  # noqa: B018
    except ValueError:
        return Check("Spill", ["This fit did not look for counts that spill from neighbors."])
    advice = "A factor or gene may show faintly in the cells around those that make it. The labels allow for that."
    return Check("Spill", [*found, advice] if found else ["The data show no spill and no background."], bool(found))


def _stability(table: pd.DataFrame) -> Check:
    if "stability" not in table:
        return Check("Stability", ["It was not measured whether these factors come back in another fit."])
    weak = table.index[~(table["stability"] >= _STABLE)]
    n_stable = f"{len(table) - len(weak)} of {counted(len(table), 'factor')}"
    lines = [f"{n_stable} can be expected to come back in another fit, with a stability of {_STABLE} or more."]
    return Check("Stability", lines + [f"Read these with care: {', '.join(weak)}."] * bool(len(weak)), bool(len(weak)))


def _technical(result: Result) -> Iterator[Check]:
    """What only one batch has gets a row of its own."""
    table, is_aside = result.table, names.are_set_aside(result.table)
    technical = flags.technical(table)
    lines = [f"Flagged as {flag}: {', '.join(own)}." for flag, own in technical.groupby(technical).groups.items()]
    lines += ["A flag is a hint, and a real structure can look the same."] * bool(lines)
    lines = lines or ["No factor looks technical." if "flags" in table else "The factors were not checked for that."]
    lines += [f"Set aside: {', '.join(table.index[is_aside])}."] * bool(is_aside.any())
    yield Check("Technical factors", lines, not technical.index.isin(table.index[is_aside]).all())
    if "flags" in table and len(private := table.index[table["flags"] == flags.ONE_BATCH]):
        cause = "That may be its own biology, or the way it was handled."
        yield Check("In one batch", [f"These factors are mostly in one batch: {', '.join(private)}.", cause], True)
