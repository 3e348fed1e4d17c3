"""The slots of `tl.extend`. What belongs to a gene is in `varm`, so that it travels with the gene."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.results import keys
from nsf._core.model import postprocess


def check_free(adata: AnnData, key: str) -> None:
    """Refuse to write over another fit, whose key happens to be this one with "_all"."""
    if keys.is_fit(adata.uns.get(f"{key}_all")):
        raise ValueError(
            f"The slots of tl.extend for the fit {key!r} are those of the fit '{key}_all'. Fit one of them again "
            "with another key_added, and remove the old one."
        )
    keys.check_derived(adata, key, "all_totals")


@dataclass(frozen=True)
class Extension:
    """Loadings for every gene of an AnnData. The two sums cover the genes of that time, so a subset changes nothing."""

    loadings: np.ndarray  # SPDE style, [J, L]
    counts: np.ndarray  # each gene's, [J]
    scales: np.ndarray  # what its row was divided by, [J]
    counts_by_factor: np.ndarray  # counts @ loadings, [L]
    scales_by_factor: np.ndarray  # scales @ loadings, [L]

    @classmethod
    def of(cls, loadings: np.ndarray, counts: np.ndarray, scales: np.ndarray) -> Self:
        """With the sums over these genes."""
        return cls(loadings, counts, scales, counts @ loadings, scales @ loadings)

    def merged(self, members: np.ndarray) -> Self:
        """For groups of the factors, [L, M]."""
        summed = ("loadings", "counts_by_factor", "scales_by_factor")
        return replace(self, **{name: getattr(self, name) @ members for name in summed})

    def lda(self) -> np.ndarray:
        """The loadings in LDA style."""
        return self.loadings * self.scales[:, None] / np.where(self.scales_by_factor > 0, self.scales_by_factor, 1)

    def evidence(self) -> np.ndarray:
        """How surely each gene belongs to each factor. The genes that were removed since count as one more."""
        rest = np.maximum(self.counts_by_factor - self.counts @ self.loadings, 0)
        specificity = np.vstack([self.loadings, rest / (rest.sum() or 1)])
        return postprocess.gene_evidence(specificity, np.append(self.counts, rest.sum()))[:-1]

    def write(self, adata: AnnData, key: str, entry: dict[str, Any], importance: np.ndarray) -> None:
        """Beside the fit whose `uns[key]` is `entry`."""
        keys.write_derived(
            adata, key, "all_totals", self.loadings, np.column_stack([self.counts, self.scales]), importance
        )
        adata.uns[key] = entry | {"all_totals": np.column_stack([self.counts_by_factor, self.scales_by_factor])}

    @classmethod
    def read(cls, adata: AnnData, key: str, entry: Mapping[str, Any]) -> Self:
        """A new fit has a new `entry`, so what an earlier one has left in `varm` is refused."""
        cure = f"Run nsf.tl.extend(adata, key={key!r})"
        if "all_totals" not in entry:
            raise options.MissingKeyError(
                f"The fit {key!r} has no loadings for the genes that were left out of it. {cure} first, or leave "
                "`all_genes` out."
            )
        arrays = []
        for name, width in zip(keys.derived(key, "all_totals"), (len(entry["all_totals"]), 2), strict=False):
            values = np.asarray(frames.loaded(adata.varm.get(name, np.nan)), np.float64)
            if values.shape != (adata.n_vars, width) or not np.isfinite(values).all():
                raise ValueError(f"adata.varm[{name!r}] is gone, or lacks some genes or factors. {cure} again.")
            arrays.append(values)
        return cls(arrays[0], *arrays[1].T, *np.asarray(entry["all_totals"]).T)
