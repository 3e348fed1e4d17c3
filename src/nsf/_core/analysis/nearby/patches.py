"""How genes' rates follow what cells are exposed to, among cells of one patch.

Here n counts the cells, H the exposures, and J the genes.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime.arrays import indicator


def patches(points: np.ndarray, apart: np.ndarray, size: float) -> np.ndarray:
    """Codes of compact patches of up to about `size` points. They divide those of `apart`, and keep their order."""
    codes = np.unique(apart, return_inverse=True)[1]
    while (sizes := np.bincount(codes)).max() > size:
        members = indicator(codes, len(sizes))
        centered = points - (members @ points / sizes[:, None])[codes]
        along = points[np.arange(len(points)), (members @ centered**2).argmax(1)[codes]]
        order, n_patches = np.lexsort((along, codes)), np.ceil(sizes / size)
        cuts = np.cumsum(sizes) - sizes * (n_patches // 2) // n_patches
        halves = 2 * codes[order] + (np.arange(len(codes)) >= cuts[codes[order]])
        codes[order] = np.cumsum(np.diff(halves, prepend=halves[0]) > 0)
    return codes


class Slopes(NamedTuple):
    """The result of a `Regression`."""

    own: np.ndarray  # of the cells' counts, [H, J]
    offered: np.ndarray  # of those that their neighbors could spill, [H, J]
    unit_variance: np.ndarray  # of `own`, for each unit of the gene's residual variance, [H, J]
    seen_variance: np.ndarray  # the same from each cell's own residual, [H, J]
    squares: np.ndarray  # the residuals' weighted sum of squares, [J]
    df: int  # of that


@dataclass(frozen=True)
class Regression:
    """Least squares of counts ÷ depth on the exposures, weighted by depth, with a level of its own in each patch."""

    depths: np.ndarray  # [n]
    codes: np.ndarray  # of the patches, [n]
    basis: list[np.ndarray]  # orthonormal in each patch: its level, and its trends; each [n]
    weights: np.ndarray  # a slope is the sum of the counts times these, [n, H]
    products: np.ndarray  # of the exposures beyond the basis, [H, H]

    @classmethod
    def of(cls, exposures: np.ndarray, depths: np.ndarray, codes: np.ndarray, trends: np.ndarray) -> Self:
        """In each patch, the rates may also follow the `trends` [n, any] in a way of their own."""
        sums, basis = indicator(codes, codes.max() + 1, depths), list[np.ndarray]()

        def beyond_basis(values: np.ndarray) -> np.ndarray:
            for unit in basis:
                values = values - unit[:, None] * (sums @ (unit[:, None] * values))[codes]
            return values

        for trend in (np.ones(len(codes)), *trends.T):
            rest = beyond_basis(trend[:, None])[:, 0]
            squares = sums @ rest**2
            basis.append(rest / np.sqrt(np.where(squares > 1e-20 * (sums @ trend**2), squares, np.inf))[codes])
        local = beyond_basis(exposures)
        products = local.T * depths @ local
        return cls(depths, codes, basis, local @ np.linalg.pinv(products, 1e-9, hermitian=True), products)

    def sums(self, run: slice, counts: sp.csr_array, offered: sp.csr_array) -> np.ndarray:
        """What a run of whole patches, in the order of their codes, adds to the `slopes`, [5 H + 2, J]."""
        weights, depths, codes = self.weights[run], self.depths[run], self.codes[run] - self.codes[run][0]
        members, leverage = indicator(codes, codes[-1] + 1), weights**2 * depths[:, None]
        of_patch = (members @ leverage / (members @ depths)[:, None])[codes]
        explained = sum(((indicator(codes, codes[-1] + 1, unit[run]) @ counts) ** 2).sum(0) for unit in self.basis)
        plain = np.column_stack([weights, leverage, of_patch, np.ones(len(codes))]).T @ counts
        squared = np.column_stack([weights**2, 1 / depths]).T @ counts**2
        squared[-1] -= explained
        return np.vstack([plain[:-1], weights.T @ offered, squared[:-1], plain[-1], squared[-1]])

    def slopes(self, sums: np.ndarray) -> Slopes:
        """From those of all runs. An exposure that follows from the others gets an infinite variance."""
        (own, crossed, at_patch_rates, offered, squared), (totals, squares) = np.split(sums[:-2], 5), sums[-2:]
        rates, weights = totals / self.depths.sum() + 1e-30, np.square(self.weights.T)
        is_told = np.diag(np.linalg.pinv(self.products, 1e-9, hermitian=True) @ self.products) > 0.999
        is_told &= np.diag(self.products) > 1e-9 * self.depths.sum()
        # A gene varies more in the patches that have more of it.
        unit = np.maximum(np.where(is_told, weights @ self.depths, np.inf)[:, None], at_patch_rates / rates)
        seen = squared - 2 * rates * crossed + np.outer(weights @ self.depths**2, rates**2)
        n_fitted = round(sum(self.depths @ each**2 for each in self.basis)) + int(is_told.sum())
        return Slopes(
            own, offered, unit, seen, squares - (own * (self.products @ own)).sum(0), len(self.codes) - n_fitted
        )
