"""Changes of rates from unexposed to exposed cells: less what spill explains, and as fold changes."""

from typing import NamedTuple, Self

import numpy as np

from nsf._core.analysis.differential import Estimates
from nsf._core.analysis.nearby.samples import Effects
from nsf._core.model.postprocess import normalized

_SPILL_ERROR = 0.5  # of what spill explains: genes differ in where they lie in a cell, and some spill thrice as much
_RATE_ERROR = 0.05  # of a gene's rate: so much can come of a cell's size and outline, which go with its neighbors
_STEPS = 8  # of reweighted least squares
_DF = 4  # of the t law that lets some genes lie far off the line
_FEWEST_COUNTS = 2  # on the rarer side, in effect: with fewer, not even a total loss or a doubling could show


class Changes(NamedTuple):
    """Each array has one shape. Where there is nothing to test, the variance is infinite."""

    change: np.ndarray  # of the rate, from an exposure of 0 to one of 1
    variance: np.ndarray
    df: np.ndarray
    spill: np.ndarray  # the part of the plain slope that neighbors explain
    floor: np.ndarray  # an error that no number of cells lessens
    rate: np.ndarray  # the mean, without that spill
    exposure: np.ndarray  # its mean
    depth: np.ndarray  # the sum

    @classmethod
    def plain(
        cls,
        slopes: np.ndarray,
        variance: np.ndarray,
        df: np.ndarray | int,
        rates: np.ndarray,
        exposure: np.ndarray,
        depth: float,
    ) -> Self:
        """For slopes [H, J], with the rates [J] and the mean exposures [H]."""
        return cls(*np.broadcast_arrays(slopes, variance, 1.0 * df, 0.0, 0.0, rates, exposure[:, None], depth))

    def without_spill(self, offered: np.ndarray) -> Self:
        """Given the same slopes of the counts that the neighbors offer, [H, J].

        Most genes do not respond. Their slopes lie on a plane: a part of what is offered, and a part of their rate,
        which is what the others take of the depth.
        """
        # Only where neighbors have more of a gene than the cells do does it matter how much that gene spills.
        beyond = offered - normalized(self.rate, 1) * offered.sum(1, keepdims=True)
        foreign = np.median([beyond, offered, np.zeros_like(offered)], axis=0)
        sources, floor = np.stack([offered, self.rate], axis=2), _RATE_ERROR * self.rate  # [H, J, 2]
        weights = 1 / (self.variance + floor**2 + (_SPILL_ERROR * self.change) ** 2 + 1e-60)
        for _ in range(_STEPS):
            # Both parts are under 1, which settles them where the genes cannot.
            doubt = np.linalg.inv(sources.mT @ (weights[..., None] * sources) + np.eye(2))
            parts = doubt @ (sources.mT @ (weights * self.change)[..., None])
            change, spill = self.change - (sources @ parts)[..., 0], parts[:, 0] * foreign
            variance = self.variance + floor**2 + (_SPILL_ERROR * spill) ** 2 + 1e-60
            weights = 1 / (variance + change**2 / _DF)
        variance = self.variance + (sources @ doubt * sources).sum(2)
        rate = (self.rate - spill * self.exposure).clip(_RATE_ERROR * self.rate)
        change = np.maximum(change, -rate / (1 - self.exposure).clip(1e-6))  # cells cannot lose more than they have
        return self._replace(change=change, variance=variance, spill=spill, floor=floor, rate=rate)

    def only(self, is_tested: np.ndarray) -> Self:
        """With nothing to test outside a mask."""
        return self._replace(variance=np.where(is_tested, self.variance, np.inf))

    def with_counts(self, unit_variance: np.ndarray) -> Self:
        """Only where enough counts are expected, given the variances that Poisson counts at a rate of 1 would give."""
        return self.only(self.rate >= _FEWEST_COUNTS * unit_variance)

    def estimates(self) -> Estimates:
        """Of the change of the rate, with all of its errors."""
        alone = Estimates(self.change, np.sqrt(self.variance + 1e-60), self.df)
        return alone.widened((_SPILL_ERROR * self.spill) ** 2 + self.floor**2)

    def log2_fold(self, change: np.ndarray) -> np.ndarray:
        """For any change of the rate. Both sides get what half a count is to the rarer one."""
        exposure = self.exposure.clip(1e-6, 1 - 1e-6)
        half = 0.5 / (self.depth * np.minimum(exposure, 1 - exposure))
        unexposed, exposed = (self.rate + part * change for part in (-exposure, 1 - exposure))
        return np.log2((exposed.clip(0) + half) / (unexposed.clip(0) + half))

    def effects(self) -> Effects:
        """In log2, to be compared between samples."""
        unit = np.log(2) * self.rate + 1e-30
        # The logarithm of few counts is too low on average, which many samples would take for a change.
        bias = self.variance * (1 - 2 * self.exposure.clip(0, 1)) / unit**2 * np.log(2) / 2
        bias = np.where(np.isfinite(bias), bias, 0).clip(-0.5, 0.5)
        errors = np.stack([_SPILL_ERROR * self.spill / unit, self.floor / unit]).reshape(2, -1)
        return Effects((self.log2_fold(self.change) + bias).ravel(), (self.variance / unit**2).ravel(), errors)
