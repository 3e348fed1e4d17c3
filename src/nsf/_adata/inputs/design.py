"""The design of a study, from columns of `obs`."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.inputs import pieces
from nsf._adata.inputs.pieces import MOST_SAMPLES, Groups

_AMOUNT = re.compile(
    r"\b(age|dose|dosage|conc|concentration|time|timepoint|hour|day|week|month|year|dpi|hpi|weight|bmi|score|rin|pmi)s?\b"
)
_RANK = re.compile(r"\b(grade|stage|level)\b")
_NAMES_GROUPS = re.compile(
    r"group|condition|treatment$|type|class|cohort|cluster|batch|strain|label|\b(arm|grp|run|site|id|bin|category)\b"
)
_UNKNOWN = {"unknown", "missing", "na", "n.a.", "n/a", "?", "not available", "not reported", "#value!"}


@dataclass(frozen=True)
class Design:
    """One row for each unit: a sample or, with pairs, what a sample has of one condition."""

    units: Groups
    samples: np.ndarray  # each unit's, by name
    condition: pd.Series  # numbers, or categories with the reference first
    matrix: np.ndarray
    contrasts: dict[int, tuple[str, str]]  # the columns to test, each with its group and its reference
    term: str  # what they are of
    colors: pd.Series | None = None  # the groups that have a line of their own along a continuous condition
    subjects: np.ndarray | None = None  # codes, where the units of one are not independent

    def of_subjects(self, subjects: Groups) -> Self:
        """Given each observation's."""
        codes = subjects.codes[self.units.firsts]
        return replace(self, samples=subjects.names[codes], subjects=codes)


def read(adata: AnnData, samples: Groups, condition: Any, covariates: Any, reference: Any, *, paired: bool) -> Design:
    """Refuses a design that cannot tell the condition from chance, or from the rest of it."""
    frames.lookup(adata.obs, condition, "obs", "condition")
    units = pieces.groups(adata, condition, "condition").within(samples) if paired else samples
    check_number(units)
    owners = samples.names[samples.codes[units.firsts]]
    values = with_reference(variable(adata, units, condition, "condition"), reference)
    if paired:
        _check_pairs(values, owners)
    check_replicates(values)
    others = [variable(adata, units, name, "covariates") for name in pieces.as_list(options.plain(covariates))]
    blocks = [pd.Series(pd.Categorical(owners))] if paired else []
    matrix, columns = _matrix(values, blocks, others)
    tested = dict(zip(columns, contrasts(values), strict=True))
    plan = Design(units, owners, values, matrix, tested, str(values.name))
    return plan.of_subjects(samples) if paired and is_continuous(values) else plan  # each may have a slope of its own


def of_mean(samples: Groups) -> Design:
    """That which tests what the samples have in common."""
    check_number(samples)
    if (n := len(samples.names)) < 2:
        raise ValueError(
            "`sample_key` gives one sample, which has no replicates. Leave it out to test within that one."
        )
    return Design(samples, samples.names, pd.Series(pd.Categorical([""] * n)), np.ones((n, 1)), {0: ("", "")}, "")


def check_number(units: Groups) -> None:
    """Refuse more than any study has."""
    if len(units.names) > MOST_SAMPLES:
        raise ValueError(f"`sample_key` gives over {MOST_SAMPLES:,} samples. Name the patients or animals, not cells.")


def contrasts(values: pd.Series) -> list[tuple[str, str]]:
    """What each of a variable's columns compares with what."""
    if is_continuous(values):
        return [(str(values.name), "")]
    return [(group, values.cat.categories[0]) for group in values.cat.categories[1:]]


def is_continuous(values: pd.Series) -> bool:
    """Whether a variable is a line, or groups."""
    return not isinstance(values.dtype, pd.CategoricalDtype)


def variable(adata: AnnData, units: Groups, name: Any, argument: str, *, as_it_is: bool = False) -> pd.Series:
    """Each unit's value: a number if the column has more than two different ones or is taken `as_it_is`."""
    column = frames.lookup(adata.obs, name, "obs", argument)
    (codes, labels), firsts, name = pieces.groups(adata, name, argument), units.firsts, frames.as_text(name)
    if len(mixed := np.unique(units.codes[codes != codes[firsts][units.codes]])):
        cure = {
            "condition": "If each sample has several conditions, such as tumor and normal tissue, pass paired=True. "
            "Otherwise correct the column, or `sample_key`.",
            "covariates": "A covariate needs one value for each sample, such as its mean.",
            "formula": "If those are subjects, name them with `subject_key`, and their samples with `sample_key`.",
        }
        raise ValueError(
            f"adata.obs[{name!r}] varies inside the samples {options.listing(units.names[mixed], 3)}. {cure[argument]}"
        )
    if len(labels) < 2:
        raise ValueError(
            f"adata.obs[{name!r}] is {labels[0]!r} in every sample. `{argument}` needs a column in which they differ."
        )
    if argument != "covariates" and (gaps := [label for label in labels if label.strip().lower() in _UNKNOWN]):
        raise ValueError(
            f"adata.obs[{name!r}] is missing ({gaps[0]!r}) in some samples. Label or remove them, or rename the group."
        )
    if not pd.api.types.is_numeric_dtype(column):
        return pd.Series(pd.Categorical.from_codes(codes[firsts], labels), name=name)
    if len(labels) == 2 and not as_it_is:
        groups = list(map(frames.without_zero_fraction, labels))
        return pd.Series(pd.Categorical.from_codes(codes[firsts], groups), name=name)
    if not np.isfinite(numbers := column.iloc[firsts].to_numpy(float)).all():
        raise ValueError(f"adata.obs[{name!r}] is infinite in some samples. Correct or remove them.")
    if not as_it_is and _may_name_groups(name, numbers, is_integer=pd.api.types.is_integer_dtype(column)):
        raise ValueError(
            f"adata.obs[{name!r}] has the values {', '.join(labels[:10])}, which may name groups or be amounts. For "
            "groups, convert it with .astype('category'). For amounts along a line, convert it with .astype(float) and "
            "name it for what it measures, such as 'dose'."
        )
    return pd.Series(numbers, name=name)


def _may_name_groups(name: str, numbers: np.ndarray, *, is_integer: bool) -> bool:
    """Whole numbers that several samples share. A merge or a gap makes floats of them, so the name counts too."""
    title = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_\d]+", " ", name).lower().strip()
    if ((levels := np.unique(numbers)) % 1).any():
        return False
    counts_up = bool(levels[0] in (0, 1) and (np.diff(levels) == 1).all())
    is_shared = 2 * len(levels) <= len(numbers) or (counts_up and len(levels) < len(numbers))
    if _NAMES_GROUPS.search(title):
        return is_shared or counts_up
    return is_shared and not _AMOUNT.search(title) and (is_integer or (counts_up and not _RANK.search(title)))


def with_reference(values: pd.Series, reference: Any) -> pd.Series:
    """With that category first."""
    if reference is None:
        return values
    if is_continuous(values):
        raise ValueError(
            f"adata.obs[{values.name!r}] holds numbers, so it is taken as continuous and has no reference. "
            "Leave `reference` out, or convert the column with .astype('category') if the numbers name groups."
        )
    groups, name = list(values.cat.categories), frames.as_text(reference)
    name = name if name in groups else frames.without_zero_fraction(name)
    options.lookup(dict.fromkeys(groups), name, f"adata.obs[{values.name!r}]", "reference")
    return values.cat.reorder_categories(sorted(groups, key=lambda group: group != name))


def _check_pairs(values: pd.Series, owners: np.ndarray) -> None:
    is_paired = pd.Index(owners).duplicated(keep=False)
    if not is_paired.any():
        raise ValueError(
            f"No sample has more than one value of adata.obs[{values.name!r}], so there are no pairs. Leave `paired` "
            "out, or set `sample_key` to what the members of a pair share, such as the patient."
        )
    check_replicates(values[is_paired], "paired samples")
    if not is_paired.all():
        options.tell(f"The samples {options.listing(owners[~is_paired], 3)} have no pair, and so add nothing.")


def check_replicates(values: pd.Series, what: str = "samples") -> None:
    """Refuse a group of one."""
    if not is_continuous(values) and len(lone := values.cat.categories[values.value_counts(sort=False) < 2]):
        raise ValueError(
            f"There are no replicates of {options.listing(lone, 5)} in adata.obs[{values.name!r}]: a group needs two "
            f"{what} or more, however many observations each has. Add samples, or merge or remove such groups."
        )


def _matrix(condition: pd.Series, blocks: list[pd.Series], covariates: list[pd.Series]) -> tuple[np.ndarray, range]:
    """The design matrix, and the condition's columns in it."""
    from formulaic import model_matrix

    # A formula is evaluated, so it gets names of ours, and codes for labels.
    variables = {f"x{i}": values for i, values in enumerate([*blocks, condition, *covariates])}
    table = pd.DataFrame(
        {x: v - v.mean() if is_continuous(v) else v.cat.codes.astype("category") for x, v in variables.items()}
    )
    built = model_matrix(" + ".join(variables), table, context={})
    matrix, slices = built.to_numpy(float), [built.model_spec.get_slice(x) for x in variables]
    if (at := first_confounded(matrix, slices)) == len(blocks):
        raise ValueError(
            f"The pairs do not link all groups of adata.obs[{condition.name!r}]. Test each linked set on its own."
        )
    if at is not None:
        raise ValueError(
            f"The covariate {list(variables.values())[at].name!r} is confounded: it follows from {condition.name!r}"
            f"{', the pairs' * len(blocks)} or the covariates before it, so their effects cannot be told apart. "
            "Leave it out."
        )
    tested = slices[len(blocks)]
    return matrix, range(tested.start, tested.stop)


def first_confounded(matrix: np.ndarray, terms: list[slice]) -> int | None:
    """The first term whose columns follow from those before. Refuses a design that leaves no degree of freedom."""
    if len(matrix) <= matrix.shape[1]:
        raise ValueError(
            f"The design has {matrix.shape[1]} coefficients for {len(matrix)} samples, which leaves no degrees of "
            "freedom to measure how samples vary. Use fewer terms or covariates, or more samples."
        )
    scaled = matrix / (np.linalg.norm(matrix, axis=0) + 1e-300)
    ranks = (np.linalg.matrix_rank(scaled[:, : columns.stop], tol=1e-6) for columns in terms)
    return next((at for at, (rank, columns) in enumerate(zip(ranks, terms, strict=True)) if rank < columns.stop), None)
