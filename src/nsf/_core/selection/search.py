"""The search of a sample for the factors that it supports and that would be found again."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from nsf._core.counts.thinning import thinned
from nsf._core.methods import start
from nsf._core.methods.neighbors.pace import SHORT
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.methods.neighbors.space import Space
from nsf._core.methods.training import train
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.runtime import threads
from nsf._core.runtime.isolation import Bar
from nsf._core.selection import consensus, spectrum, strength
from nsf._core.selection.consensus import Run
from nsf._core.selection.found import MOST_FACTORS, Found
from nsf._core.selection.sample import Sample, on_sample, with_counts
from nsf._core.selection.spectrum import Spectrum
from nsf.methods import Neighbors

_ROWS, _NONZEROS, _SPECTRUM_ENTRIES = 10_000, 5_000_000, 2**23
_MOST_BATCHES = 8  # that get a spectrum of their own
_N_RUNS, _THINNING = 8, 0.9
_N_PILOTS, _N_RUNS_OF_BATCHES = 4, 12
_SHORT, _KERNEL_PATCHES = Neighbors(n_neighbors=5, max_iter=36), 2
_LEAST_STRENGTH = 0.75  # under 1, because a posterior mean is shrunk
_CLEAR_SURPLUS, _FAINT_SURPLUS = 2, 4
_FIRST_WIDTHS = (32, 40)  # level over a wide range of ranks, so that their jitter does not reach the result
_NEARLY_ALL, _WIDENING = 0.95, 16


def search(data: Dataset, model: Model, seed: int, label: str | None) -> Found:
    """Fit thinned copies of a sample, and keep what they agree on. Without a label there is no progress bar."""
    # With a given number, no growth makes up for what the sample misses.
    staggered = not model.learns_number
    return on_sample(partial(_search, model, seed, label), data, _ROWS, _NONZEROS, staggered=staggered)


def _search(model: Model, seed: int, label: str | None, sample: Sample) -> Found:
    short_fits = partial(_short_fits, sample, np.random.default_rng(seed), label)
    if not model.learns_number:
        runs = short_fits(model)
        return Found.of(sample, runs, consensus.agreed(runs, model.n_factors))
    signal, joint_rank = _signal(sample)
    for width in _widths(signal, joint_rank, min(MOST_FACTORS, *sample.counts.shape)):
        runs = short_fits(model.with_factors(width))
        kept = _supported(sample, runs, signal)
        if kept.n_factors < min(_NEARLY_ALL * width, width - 1):
            break
    # With room to spare, the short fits may have agreed on the pieces of a factor. A clear rank says to try without.
    n_factors = max(kept.n_factors, signal.rank + 1)
    while signal.is_clear and n_factors < runs[0].n_factors:
        runs = short_fits(model.with_factors(n_factors))
        kept = _supported(sample, runs, signal, n_factors)
        n_factors = kept.n_factors
    return Found.of(sample, runs, kept)


def _signal(sample: Sample) -> tuple[Spectrum, int]:
    """What stands out for sure, and the rank of all batches together. That is too high, as their effects bend it."""
    pools = (1,) if sample.data.coords is None else (1, spectrum.POOL)

    def of_batch(batch: int | None) -> Spectrum:
        spectra = threads.run(partial(spectrum.of_sample, sample, MOST_FACTORS - 1, _SPECTRUM_ENTRIES, batch), pools)
        return max(spectra, key=lambda each: each.rank)._replace(dispersion=spectra[0].dispersion)

    joint = of_batch(None)
    if sample.data.n_batches == 1:
        return joint, joint.rank
    own = [of_batch(batch) for batch, _ in Counter(sample.data.batches.tolist()).most_common(_MOST_BATCHES)]
    rank = max(each.rank for each in own)
    return Spectrum(rank, rank > 0 and all(each.is_clear for each in own), joint.dispersion), max(rank, joint.rank)


def _widths(signal: Spectrum, joint_rank: int, most: int) -> Iterator[int]:
    """How many factors the short fits get at first, and next for as long as nearly all come back.

    They need room beyond the spectrum's rank, but with too much of it they cut true factors into pieces.
    """
    needed = joint_rank + 1  # the average profile takes one
    if needed == 1:
        width = 1
    elif signal.is_clear:
        width = signal.rank + 1 + _CLEAR_SURPLUS
    else:
        width = min(2 * needed + _FAINT_SURPLUS, int(np.clip(0.9 * needed, *_FIRST_WIDTHS)))
    yield min(width, most)
    while width < min(needed, most):
        width += min(width, _WIDENING)
        yield min(width, most)


def _short_fits(sample: Sample, rng: np.random.Generator, label: str | None, model: Model) -> list[Run]:
    space = Space.of(sample.data.locations, _SHORT.n_neighbors, model, _KERNEL_PATCHES) if model.n_spatial else None
    quick_start = partial(start.nonnegative, model=model, n_starts=1, reference=None, quick=True)

    def fit(effects: np.ndarray | None, seed: int) -> Run:
        data = with_counts(sample.data, thinned(sample.counts, _THINNING, np.random.default_rng(seed)))
        begin = partial(quick_start, seed=seed + 1, effects=effects)
        solver = NeighborsSolver(data, model, _SHORT, None, begin, space=space, pace=SHORT)
        train(solver, None)
        result = solver.result()
        factors = result.factors(result.posterior)
        level = factors.mean(0)
        bar.update()
        return Run((factors / level).astype(np.float32), result.loadings * level / _THINNING, result.batch_terms)

    def fits(n: int, effects: np.ndarray | None = None) -> list[Run]:
        return threads.run(partial(fit, effects), rng.integers(2**32, size=n).tolist())

    has_pilots = sample.data.n_batches > 1
    total = _N_PILOTS + _N_RUNS_OF_BATCHES if has_pilots else _N_RUNS
    name = f"{label}, trying {model.n_factors} factors"
    with Bar(desc=name, total=total, disable=label is None, unit=" fits") as bar:
        # The first guess at the effects includes what the batches are made of. Fits that begin there agree less.
        return fits(_N_RUNS_OF_BATCHES, consensus.mean_effects(fits(_N_PILOTS))) if has_pilots else fits(_N_RUNS)


def _supported(sample: Sample, runs: list[Run], signal: Spectrum, n_factors: int | None = None) -> Run:
    """The agreed factors that are not noise, or else the average profile alone."""
    agreed = consensus.agreed(runs, n_factors)
    average = np.mean([run.loadings.sum(1, keepdims=True) for run in runs], axis=0)
    flat = Run(np.ones((len(sample.rows), 1), np.float32), average, agreed.effects)
    if agreed.n_factors == 1 < runs[0].n_factors:  # one program on a level ground, which has no pattern to come back
        rest = np.maximum(average - agreed.loadings, 1e-3 * average)
        agreed = Run(np.hstack([agreed.factors, flat.factors]), np.hstack([agreed.loadings, rest]), agreed.effects)
    if agreed.n_factors > 1:
        activity = (agreed.factors * sample.data.size_factors[:, None])[sample.order]
        agreed = agreed.take(~strength.is_noise(activity, agreed.loadings, signal, _LEAST_STRENGTH))
    return agreed if agreed.n_factors > 1 else flat
