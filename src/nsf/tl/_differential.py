from typing import Literal

import numpy as np
import pandas as pd

from nsf._adata import results
from nsf._adata.common import Columns, Data, options, tables
from nsf._adata.inputs import design, formulas, replicates
from nsf._adata.inputs.pieces import groups
from nsf._adata.results import names, params
from nsf._adata.results.labels import Of
from nsf._adata.results.samples import Samples
from nsf._core.model.evidence import COLUMNS, SIGNIFICANT
from nsf._core.runtime.isolation import undisturbed


def differential(
    adata: Data,
    condition: str | None = None,
    *,
    sample_key: Columns,
    of: Literal["factors", "domains", "labels"] = "factors",
    reference: str | float | None = None,
    covariates: Columns | None = None,
    paired: bool = False,
    formula: str | None = None,
    subject_key: Columns | None = None,
    joint: bool = False,
    key: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """Which factors, domains or labels differ between groups of samples, or follow a continuous variable.

    The sample is the unit, however many observations it has. The test is a linear model of the log shares in
    :func:`~nsf.get.samples`, with variances that are moderated across the factors. Shares sum to 1, so each factor is
    measured against those that seem not to change, which must be the majority: if one factor doubles, its
    `log2_fold_change` is 1 and that of the others is 0. Of only two, each is measured against the other.

    Parameters
    ----------
    adata
        Holds a fit of all samples. It may have been subset, to one region for example.
    condition
        A column of `obs`. One with more than two different numbers is continuous, unless it is categorical; whole
        numbers that may as well name groups are refused. Any other names groups, each of which needs two samples or
        more. Text such as `""` or `"nan"` is a missing value, and refused. With a `formula`, the term to test; by
        default the last, with interactions after the others.
    sample_key
        A column of `obs` with the independent units, such as patients rather than their sections; or several columns
        whose combinations are. Samples that another column shows to be parts of one patient are refused, but for
        `subject_key`.
    of
        The factors' shares of the counts, or the domains' or labels' shares of the observations, after
        :func:`~nsf.tl.domains` or :func:`~nsf.tl.cell_types`.
    reference
        The group that each other one is compared with: by default the first category, or the first in sorted order.
    covariates
        Columns of `obs` to adjust for, with one value in each sample. They are read as `condition` is.
    paired
        Compare the groups inside each sample, such as the tumor and the normal tissue of each patient, or follow a
        continuous variable there. Without this, a condition that varies inside a sample is refused.
    formula
        The whole design in formulaic's language, in place of `covariates` and `paired`: `"~ genotype * treatment"`, or
        `"~ arm * bs(day, df=3)"`. As in R, a term with an interaction is tested at the other's reference, or at 0.
    subject_key
        A column of `obs` with the patients or animals that have several samples, such as one for each day. The errors
        then come from how the subjects differ.
    joint
        One test of all groups, or of all the term's columns, for each factor. It has no fold change.
    key, table_key
        Which fit.

    Returns
    -------
    A row for each factor and each group but the reference, in their order: `factor` (also for the others), `group`,
    `reference`, `log2_fold_change`, its 95% interval from `ci_low` to `ci_high`, `pvalue`, and `padj`
    (Benjamini-Hochberg over all rows). For a continuous variable the change is per unit, `group` has its name, and
    `reference` is empty. So it is for other terms, where `group` has formulaic's name of the column. Writes the
    table and the samples' shares to `uns[key]["differential"]`, for :func:`~nsf.pl.differential`.

    Examples
    --------
    >>> fitted.obs["mouse"] = list("abcdef") * (fitted.n_obs // 6)
    >>> fitted.obs["treated"] = fitted.obs["mouse"].isin(["d", "e", "f"])
    >>> list(nsf.tl.differential(fitted, "treated", sample_key="mouse").columns)
    ['factor', 'group', 'reference', 'log2_fold_change', 'ci_low', 'ci_high', 'pvalue', 'padj']
    """
    with undisturbed():
        from scipy.stats import false_discovery_control

        from nsf._core.analysis.differential import estimate, jointly

    options.check_choice("of", of, ("factors", "domains", "labels"))
    result = results.read(adata, key, table_key)
    if result.fault:
        raise ValueError(result.fault)
    samples = Samples.read(result, sample_key).groups
    if subject_key is not None:
        subjects = groups(result.annotations, options.plain(subject_key), "subject_key")
        samples = samples.within(subjects)
    if formula is None:
        plan = design.read(result.annotations, samples, condition, covariates, reference, paired=paired)
    elif covariates is not None or paired:
        raise ValueError("A `formula` is the whole design. Put covariates in it, and name pairs with `subject_key`.")
    else:
        design.check_number(samples)
        plan = formulas.read(result.annotations, samples, formula, condition, reference)
    plan = plan if subject_key is None else plan.of_subjects(subjects)
    study = Samples(result, plan.units)
    counts = _counts(study, of)
    shares = counts.to_numpy() / counts.to_numpy().sum(1, keepdims=True)
    likeness = shares if plan.subjects is None else None
    replicates.check(result.annotations, plan, subject_key or sample_key, result.params, likeness)

    def rows(group: str, baseline: str, *numbers: np.ndarray | float) -> pd.DataFrame:
        compared = {"factor": counts.columns, "group": group, "reference": baseline}
        return pd.DataFrame(compared | dict(zip(COLUMNS, numbers, strict=True)))

    data = counts.to_numpy(), study.n_obs, plan.matrix
    if joint:
        table = rows(plan.term, "", np.nan, np.nan, np.nan, jointly(*data, list(plan.contrasts), plan.subjects))
    else:
        parts = []
        for column, compared in plan.contrasts.items():
            found = estimate(*data, column, plan.subjects)
            parts.append(rows(*compared, found.change, *found.interval(1 - SIGNIFICANT), found.pvalues()))
        table = pd.concat(parts, ignore_index=True)
    table["padj"] = false_discovery_control(table["pvalue"])

    shown = {"sample": plan.samples, "condition": plan.condition}
    if plan.colors is not None:
        shown["group"] = plan.colors
    record = {
        "of": of,
        "condition": plan.condition.name,
        "table": table.rename(index=str),
        "samples": pd.DataFrame(shown).rename(index=str),
        "shares": shares,
        "arguments": params.plain(options.among(locals(), differential)),
    }
    tables.writable(result.adata, copy=False).uns[result.key] = result.entry | {"differential": record}
    return table


def _counts(study: Samples, of: Literal["factors"] | Of) -> pd.DataFrame:
    """Samples × factors, domains or labels, if they have shares to compare."""
    if of == "factors" and not study.result.fit.nonnegative:
        raise ValueError(
            "The factors of a real-valued model have no shares, and so no fold changes. Fit with nsf.tl.nsfh, or pass "
            "of='domains'. nsf.get.samples has their means."
        )
    counts = (
        study.of_factors().loc[:, ~names.are_set_aside(study.result.table)] if of == "factors" else study.of_labels(of)
    )
    if counts.shape[1] < 2:
        raise ValueError(f"There is only one {of[:-1]}, whose share is 1 in every sample. Ask for more {of}.")
    measured = np.bincount(study.groups.codes, study.result.size_factors)
    if len(empty := counts.index[(measured == 0) | (counts.sum(axis=1) == 0)]):
        lacking = "counts" if of == "factors" else f"counts, or no {of}"
        raise ValueError(f"The samples {options.listing(empty, 5)} have no {lacking}. Remove them from the AnnData.")
    return counts
