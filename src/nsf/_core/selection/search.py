"""The search for the factors that the data support and that would be found again."""

from dataclasses import dataclass, replace

import numpy as np

from nsf._core.counts.allot import allot
from nsf._core.methods import start
from nsf._core.methods.neighbors.priors import Space
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.methods.training import train
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import FIRST_WIDTH, Model
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.lanes import padded
from nsf._core.runtime.progress import Bar
from nsf._core.selection import consensus, spectrum, strength
from nsf._core.selection.consensus import Run
from nsf._core.selection.sample import Sample, with_counts
from nsf._core.selection.spectrum import Spectrum
from nsf.methods import Neighbors

_ROWS, _NONZEROS, _SPECTRUM_ENTRIES = 10_000, 5_000_000, 2**23
_N_RUNS, _THINNING = 8, 0.9
_SHORT = Neighbors(n_neighbors=6, max_iter=40)
_KERNEL_PATCHES = 2
_ROOMY_WIDTH, _MOST_WIDTH = 32, 96
_LEAST_STRENGTH = 0.75
_CLEAR_SURPLUS, _FAINT_FACTORS, _WIDENING = 2, 6, 16
_NEARLY_ALL = 0.95
_REFITS = 80
_ANCHOR = 0.1


@dataclass(frozen=True)
class Found:
    """The outcome of a search."""

    sample: Sample
    runs: list[Run]
    agreed: Run

    @property
    def n_factors(self) -> int:
        """L."""
        return self.agreed.n_factors

    def start(self, data: Dataset) -> start.Start:
        """For the fit of all the data."""
        counts = _counts_by_gene(self.sample, self.agreed)
        rates = data.totals.by_gene[:, None] / data.size_factors.sum()
        loadings = counts / _exposure(self.sample, self.agreed) + 1e-4 * rates / self.n_factors  # genes can miss it
        first = start.from_loadings(data, loadings, self.agreed.effects)
        return replace(first, anchor=_ANCHOR * counts)

    def stability(self, factors: np.ndarray) -> np.ndarray:
        """Of factors at all observations."""
        return consensus.stability(factors[self.sample.rows], self.runs)


def search(data: Dataset, model: Model, seed: int, label: str | None) -> Found:
    """Fit thinned copies of a sample, and keep what they agree on. Without a label there is no progress bar."""
    sample, rng = Sample.of(data, _ROWS, _NONZEROS), np.random.default_rng(seed)
    if not model.learns_number:
        runs = _short_fits(sample, model, rng, label)
        return Found(sample, runs, consensus.agreed(runs, model.n_factors))
    pools = (1,) if data.coords is None else (1, spectrum.POOL)
    spectra = threads.run(lambda pool: spectrum.of_sample(sample, _MOST_WIDTH - 1, _SPECTRUM_ENTRIES, pool=pool), pools)
    signal = max(spectra, key=lambda each: each.rank)._replace(dispersion=spectra[0].dispersion)
    for width in _widths(signal, min(_MOST_WIDTH, *sample.counts.shape)):
        runs = _short_fits(sample, model.with_factors(width), rng, label)
        kept = _supported(sample, runs, signal)
        if kept.n_factors < _NEARLY_ALL * width:
            break
    if signal.is_clear and (exact := max(kept.n_factors, signal.rank + 1)) < width:
        # With room to spare, the short fits may have agreed on the pieces of a factor.
        runs = _short_fits(sample, model.with_factors(exact), rng, label)
        kept = consensus.agreed(runs, exact)
    return Found(sample, runs, kept)


def _widths(signal: Spectrum, most: int) -> list[int]:
    """How many factors the short fits get at first, and next for as long as nearly all come back.

    They need room beyond the spectrum's rank, but with too much of it they cut true factors into pieces.
    """
    if not signal.rank:
        return [1]
    needed = signal.rank + 1  # the average profile takes one
    if signal.is_clear:
        return [min(needed + _CLEAR_SURPLUS, most)]
    first = min(2 * needed + _FAINT_FACTORS, int(np.clip(0.75 * needed, _ROOMY_WIDTH, FIRST_WIDTH)))
    return sorted({min(width, most) for width in (first, *range(first + _WIDENING, needed + _WIDENING, _WIDENING))})


def _short_fits(sample: Sample, model: Model, rng: np.random.Generator, label: str | None) -> list[Run]:
    space = Space.of(sample.data.locations, _SHORT.n_neighbors, model, _KERNEL_PATCHES) if model.n_spatial else None

    def fit(seed: int) -> Run:
        thinned = with_counts(sample.data, sample.split(_THINNING, np.random.default_rng(seed))[0])
        first = start.nonnegative(thinned, model, 1, seed + 1, None, quick=True)
        train(solver := NeighborsSolver(thinned, model, _SHORT, seed, None, first=first, space=space), None)
        result = solver.result()
        factors = result.factors(result.posterior)
        level = factors.mean(0)
        bar.update()
        return Run((factors / level).astype(np.float32), result.loadings * level / _THINNING, result.batch_terms)

    name = f"{label}, trying {model.n_factors} factors"
    with Bar(desc=name, total=_N_RUNS, disable=label is None, unit=" fits") as bar:
        return threads.run(fit, rng.integers(2**32, size=_N_RUNS).tolist())


def _supported(sample: Sample, runs: list[Run], signal: Spectrum) -> Run:
    """The agreed factors that are not noise. Where those are fewer than two, a flat factor stands for the rest."""
    agreed = consensus.agreed(runs)
    if agreed.n_factors > 1:
        activity = (agreed.factors * sample.data.size_factors[:, None])[sample.order]
        agreed = agreed.take(~strength.is_noise(activity, agreed.loadings, signal, _LEAST_STRENGTH))
    if agreed.n_factors > 1 or runs[0].n_factors == agreed.n_factors:
        return agreed
    average = np.mean([run.loadings.sum(1, keepdims=True) for run in runs], axis=0)
    rest = np.maximum(average - agreed.loadings.sum(1, keepdims=True), 1e-3 * average)
    flat = np.ones((len(sample.rows), 1), np.float32)
    return Run(np.hstack([agreed.factors, flat]), np.hstack([agreed.loadings, rest]), agreed.effects)


def _counts_by_gene(sample: Sample, agreed: Run) -> np.ndarray:
    """Each factor's counts of each gene, once the agreed factors have taken over those of the others, [J, L]."""
    factors, loadings, exposure = padded(agreed.factors), agreed.loadings, _exposure(sample, agreed)
    for _ in range(_REFITS):
        counts = allot(sample.data.counts, factors, padded(loadings)).by_gene[:, : loadings.shape[1]]
        loadings = counts / exposure + 1e-12
    return counts


def _exposure(sample: Sample, agreed: Run) -> np.ndarray:
    data = sample.data
    return agreed.effects.T @ (indicator(data.batches, data.n_batches, data.size_factors) @ agreed.factors)
