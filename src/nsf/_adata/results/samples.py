"""A fit's observations, summed in the samples of a study."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.inputs import pieces
from nsf._adata.inputs.pieces import Groups
from nsf._adata.results.labels import Of
from nsf._adata.results.labels import read as read_labels
from nsf._adata.results.result import Result


@dataclass(frozen=True)
class Samples:
    """Those that have observations in the AnnData as it is now."""

    result: Result
    groups: Groups

    @classmethod
    def read(cls, result: Result, sample_key: Any) -> Self:
        """By a column of `obs`, or by the combinations of several."""
        if not pieces.as_list(key := options.plain(sample_key)):
            raise ValueError("`sample_key` must name the column of adata.obs that has the samples, such as patients.")
        return cls(result, pieces.groups(result.annotations, key, "sample_key"))

    @property
    def n_obs(self) -> np.ndarray:
        """Of each sample, on the tissue."""
        return np.bincount(self.groups.codes[~self.result.left_out], minlength=len(self.groups.names))

    def obs(self) -> pd.DataFrame:
        """One row for each sample, with the columns of `obs` that are constant in every one."""
        obs, codes = frames.loaded(self.result.annotations.obs), self.groups.codes
        firsts = self.groups.firsts
        is_constant = [_is_constant(column, firsts[codes]) for _, column in obs.items()]
        table = obs.iloc[firsts, is_constant].set_axis(pd.Index(self.groups.names))
        for name in table.select_dtypes("category"):  # a design would count a category without samples as a group
            table[name] = table[name].cat.remove_unused_categories()
        return table

    def of_factors(self) -> pd.DataFrame:
        """The counts that each factor carries in each sample; in a real-valued model, its sum."""
        result = self.result
        weights = result.model.depths[result.rows] if result.fit.nonnegative else 1.0 * ~result.left_out
        sums = result.factors().summed(self.groups.codes, len(self.groups.names), weights)
        return pd.DataFrame(sums, self.groups.names, result.table.index)

    def of_labels(self, of: Of) -> pd.DataFrame:
        """The observations that each domain, or each label, has in each sample."""
        labels = read_labels(self.result, of).remove_unused_categories()
        known, counts = labels.codes >= 0, np.zeros((len(self.groups.names), len(labels.categories)))
        np.add.at(counts, (self.groups.codes[known], labels.codes[known]), 1)
        return pd.DataFrame(counts, self.groups.names, frames.text(labels.categories))


def _is_constant(column: pd.Series, first_of_sample: np.ndarray) -> bool:
    try:
        codes = pd.factorize(column)[0]
    except TypeError:  # lists, which cannot be compared
        return False
    return bool((codes == codes[first_of_sample]).all())
