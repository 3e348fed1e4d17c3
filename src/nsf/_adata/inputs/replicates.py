"""Whether the samples of a study are independent, as far as `obs` and their shares show."""

import re
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.inputs import pieces
from nsf._adata.inputs.design import Design
from nsf._core.analysis.least_squares import unexplained

_SUBJECT = re.compile(
    r"(patient|pat|pt|donor|subject|subj|individual|participant|person|animal|mouse|rat|embryo|plant|case(?=.))"
    r"(id|no|nr|num|number|name|code|barcode|uuid|tag|label)?"
)
_PART = re.compile(r"sample|section|slice|slide|librar|replicate|capture|puck|fov|(?<![a-z])(field|tile|core|roi)")
_BY_CHANCE = 1e-3  # each column of `obs` is tested, and a false alarm is a refusal
_FEWEST_PATIENTS = 4  # a column that crosses the condition with fewer values is a covariate, such as the sex


def check(adata: AnnData, plan: Design, sample_key: Any, fit_keys: dict[str, Any], shares: np.ndarray | None) -> None:
    """Refuse samples of which several in one group come from one patient. `shares` has a row for each of the plan's.

    A column names patients if it is called so, if it was the fit's batch, or if its samples are too alike for chance.
    Without shares only its name tells, as where the design knows subjects, or leaves out what makes samples alike.
    """
    own, sections = pieces.as_list(options.plain(sample_key)), pieces.as_list(fit_keys["library_key"])
    parts = [name for name in own if not _is_subject(name) and (name in sections or _PART.search(str(name).lower()))]
    if any(map(_is_subject, own)) and not parts:
        return
    condition = pd.factorize(plan.condition)[0] * isinstance(plan.condition.dtype, pd.CategoricalDtype)
    n_independent = len(set(zip(plan.samples, condition, strict=True))) if plan.subjects is not None else len(condition)
    for name in sorted(dict.fromkeys(adata.obs.columns), key=lambda name: not _is_subject(name)):
        column = frames.column(adata.obs, name)
        if frames.as_text(name) == plan.condition.name or (owners := _owners(column, plan)) is None:
            continue
        clusters = pd.factorize(owners * len(owners) + condition)[0]
        if clusters.max() + 1 >= n_independent or _adjusts_a_line(plan, owners):
            continue
        # A patient is neither True nor a "mouse". Where each group is one cluster, a column only repeats the condition.
        is_named = _is_subject(name) and not (pd.api.types.is_bool_dtype(column) or _is_subject(column.iloc[0]))
        divides, is_nested = clusters.max() > condition.max(), plan.condition.groupby(owners).nunique().max() == 1
        is_batch = is_nested and name in pieces.as_list(fit_keys["batch_key"])
        may_be_patients = is_nested or owners.max() + 1 >= _FEWEST_PATIENTS
        if is_named or (
            shares is not None and divides and (is_batch or (may_be_patients and _are_alike(shares, plan, clusters)))
        ):
            twins = plan.samples[clusters == np.bincount(clusters).argmax()]
            raise ValueError(
                f"The samples {options.listing(twins, 3)} have one value of adata.obs[{name!r}], so they are no "
                f"independent replicates. Pass sample_key={name!r}, with paired=True if each has several conditions. "
                f"In tl.differential, subject_key={name!r} keeps them as repeated samples. "
                "If they do come from different patients or animals, put those in a column 'subject' and name that."
            )


def _adjusts_a_line(plan: Design, owners: np.ndarray) -> bool:
    """Whether a continuous variable is tested within these owners, which are then covariates."""
    if isinstance(plan.condition.dtype, pd.CategoricalDtype):
        return False
    return bool(unexplained(np.eye(owners.max() + 1)[owners], plan.matrix)[0].max() < 1e-9 and owners.any())


def _is_subject(name: Any) -> bool:
    return _SUBJECT.fullmatch(re.sub(r"[\W_]", "", frames.as_text(name).lower())) is not None


def _owners(column: pd.Series, plan: Design) -> np.ndarray | None:
    """Each sample's code in a column that is constant in all. One with no value stands alone."""
    firsts = plan.units.firsts
    try:
        if pd.api.types.is_float_dtype(column) and column.nunique() > len(firsts):
            return None
        codes, names = pieces.factorize(column)
    except TypeError:  # lists and the like
        return None
    if (codes != codes[firsts][plan.units.codes]).any():
        return None
    return pd.factorize(np.where(pieces.is_gap(names)[codes[firsts]], -1 - np.arange(len(firsts)), codes[firsts]))[0]


def _are_alike(shares: np.ndarray, plan: Design, clusters: np.ndarray) -> bool:
    """An F-test of the clusters beyond the design, for the median factor."""
    from scipy.stats import f

    logs, wider = np.log(shares + 1e-3), np.hstack([plan.matrix, np.eye(clusters.max() + 1)[clusters]])
    (before, rank), (after, wider_rank) = (unexplained(logs, matrix) for matrix in (plan.matrix, wider))
    added, left = wider_rank - rank, len(logs) - wider_rank
    if not (added and left):
        return False
    return bool(f.sf(np.median((before - after) / added / (after / left + 1e-300)), added, left) < _BY_CHANCE)
