"""Whether the cells of a tissue are tested together, or its samples against each other."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from nsf._adata.common import options
from nsf._adata.inputs import design, pieces, replicates
from nsf._adata.inputs.design import Design
from nsf._adata.results.tissue import Tissue
from nsf._core.analysis.differential import Estimates
from nsf._core.analysis.nearby.changes import Changes
from nsf._core.analysis.nearby.samples import Effects, across
from nsf._core.model.evidence import COLUMNS, SIGNIFICANT
from nsf._core.model.postprocess import normalized
from nsf._core.runtime.arrays import by_code, indicator


@dataclass(frozen=True)
class Study:
    """Its codes are of the tissue's rows."""

    plan: Design | None  # None if all cells are one unit
    units: np.ndarray  # a sample or, with pairs, what it has of one condition

    @classmethod
    def read(
        cls,
        tissue: Tissue,
        makeup: Any,
        sample_key: Any,
        condition: Any,
        reference: Any,
        covariates: Any,
        *,
        paired: bool,
    ) -> Self:
        """Each observation's `makeup` [n, any] of groups or factors shows samples too alike to be replicates."""
        if condition is None and (reference is not None or covariates is not None or paired):
            raise ValueError("`reference`, `covariates` and `paired` belong to a `condition`. Name that too.")
        if not pieces.as_list(sample_key := options.plain(sample_key)):
            if condition is not None:
                raise ValueError(
                    "A `condition` is compared between samples. Name them with `sample_key`, such as patients."
                )
            if (n_sections := len(np.unique(tissue.sections.codes))) > 1:
                options.tell(
                    f"The {n_sections} sections are pooled, so the p-values speak of these cells alone. To test what "
                    "holds across patients or animals, pass `sample_key`."
                )
            return cls(None, np.zeros(len(tissue.rows), int))
        samples = pieces.groups(tissue.annotations, sample_key, "sample_key")
        if condition is None:
            plan = design.of_mean(samples)
        else:
            plan = design.read(tissue.annotations, samples, condition, covariates, reference, paired=paired)
        if plan.subjects is not None:
            raise ValueError(
                f"Pairs need groups here, but adata.obs[{condition!r}] holds numbers. Use .astype('category')."
            )
        units = plan.units.codes[tissue.rows]
        shares = None
        if condition is not None and makeup.shape[1]:
            shares = normalized(sp.csr_array(indicator(units, len(plan.samples)) @ makeup).toarray() + 1e-9, 1)
        fit_keys = {"library_key": tissue.layout.library_key, "batch_key": tissue.layout.batch_key}
        if tissue.result:
            fit_keys = {name: key or tissue.result.params[name] for name, key in fit_keys.items()}
        replicates.check(tissue.annotations, plan, sample_key, fit_keys, shares)
        return cls(plan, units)

    @property
    def n_units(self) -> int:
        """1 without samples."""
        return 1 if self.plan is None else len(self.plan.samples)

    @property
    def compares(self) -> bool:
        """Whether there is a condition."""
        return self.plan is not None and bool(self.plan.term)

    def by_unit(self, rows: np.ndarray) -> list[np.ndarray]:
        """Some rows, divided among all units."""
        return [rows[own] for own in by_code(self.units[rows], self.n_units)]

    def contrasts(self, effects: list[Effects | None]) -> Iterator[tuple[dict[str, str], Estimates]]:
        """Across the units, each with the columns that say what it compares. `None` is a unit with nothing to tell."""
        assert self.plan is not None
        told = [at for at, each in enumerate(effects) if each is not None]
        for column, (level, reference) in self.plan.contrasts.items() if told else ():
            found = across([each for each in effects if each is not None], self.plan.matrix[told], column)
            yield {"condition": level, "reference": reference} if self.compares else {}, found

    def tables(self, names: pd.DataFrame, changes: list[Changes | None]) -> Iterator[pd.DataFrame]:
        """Those of the `names`, one for each entry of a unit's changes, that can be tested."""
        if self.plan is not None:
            for columns, found in self.contrasts([each.effects() if each else None for each in changes]):
                yield _tested(names.assign(**columns), found, found.change, *found.interval(1 - SIGNIFICANT))
        elif (only := changes[0]) is not None:
            found = only.estimates()
            ends = found._replace(error=np.nan_to_num(found.error, posinf=0)).interval(1 - SIGNIFICANT)
            yield _tested(names, found, *map(only.log2_fold, (found.change, *ends)))


def _tested(names: pd.DataFrame, found: Estimates, *folds: np.ndarray) -> pd.DataFrame:
    numbers = dict(zip(COLUMNS, map(np.ravel, (*folds, found.pvalues())), strict=True))
    return names.assign(**numbers)[np.isfinite(found.error.ravel())]
