"""The search of a sample for the factors that it supports and that would be found again."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from nsf._core.counts.blocks import ENTRIES_PER_BLOCK, from_block
from nsf._core.counts.thinning import thinned
from nsf._core.methods import start
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.methods.neighbors.space import Space
from nsf._core.methods.training import SHORT, train
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.sampling import SMALL, Sample, on_sample, patches
from nsf._core.runtime import threads
from nsf._core.runtime.isolation import Bar
from nsf._core.selection import consensus, pools, spectrum, strength
from nsf._core.selection.consensus import ShortFit
from nsf._core.selection.found import MOST_FACTORS, Found
from nsf._core.selection.spectrum import Spectrum

_MOST_BATCHES = 8  # that get a spectrum of their own; with more, each has too few rows in the sample
_N_FITS = 8  # enough for a majority that one odd start does not turn, and even for two or four cores
_THINNING = 0.9  # of the counts: the fits differ, but see nearly what the last fit will
_LEAST_STRENGTH = 0.75  # under 1, because a posterior mean is shrunk
_SURPLUS = 2  # factors beyond a clear rank, so that a start that wastes one still finds all
_FIRST_WIDTHS = (32, 40)  # level over a wide range of ranks, so that their jitter does not reach the result
_WIDENING = 16  # factors at once, at most: four steps from there reach the most that a fit can have
_NEARLY_ALL = 0.95  # of the factors: if so many come back, the fits had no room to spare


def search(data: Dataset, model: Model, seed: int, label: str | None) -> Found:
    """Fit thinned copies of a sample, and keep what they agree on, at the finest scale that shows something."""
    for size in pools.sizes(data):
        pooled, members = pools.pooled(data, size) if size > 1 else (data, None)
        rows = patches(pooled, SMALL, staggered=not model.learns_number)  # then no growth makes up for a miss
        found = on_sample(partial(_search, model, seed, label), pooled, rows)
        if found.n_factors > 1 or not model.learns_number:
            break
    found = found._replace(is_complete=not model.learns_number)
    return found if members is None else found.unpooled(members)


def _search(model: Model, seed: int, label: str | None, sample: Sample) -> Found:
    short_fits = partial(_short_fits, sample, np.random.default_rng(seed), label, model)
    if not model.learns_number:
        runs = short_fits(model.n_factors)
        return Found.of(sample, runs, consensus.agreed(runs, model.n_factors))
    signal, joint_rank = _signal(sample)
    for width in _widths(signal.is_clear, joint_rank, min(MOST_FACTORS, *sample.counts.shape)):
        runs = short_fits(width)
        kept = _supported(sample, runs, signal)
        if kept.n_factors < min(_NEARLY_ALL * width, width - 1):
            break
    # With room to spare, the short fits may have agreed on the pieces of a factor. A clear rank says to try without.
    n_factors = max(kept.n_factors, signal.rank + 1)
    while signal.is_clear and n_factors < runs[0].n_factors:
        runs = short_fits(n_factors)
        kept = _supported(sample, runs, signal, n_factors)
        n_factors = kept.n_factors
    return Found.of(sample, runs, kept)


def _signal(sample: Sample) -> tuple[Spectrum, int]:
    """What stands out for sure, and the rank of all batches together. That is too high, as their effects bend it."""
    sizes = (1,) if sample.data.coords is None else (1, spectrum.POOL)

    def of_batch(batch: int | None) -> Spectrum:
        spectra = [spectrum.of_sample(sample, ENTRIES_PER_BLOCK, batch, size) for size in sizes]
        return max(spectra, key=lambda each: each.rank)._replace(dispersion=spectra[0].dispersion)

    joint = of_batch(None)
    if sample.data.n_batches == 1:
        return joint, joint.rank
    own = [of_batch(batch) for batch, _ in Counter(sample.data.batches.tolist()).most_common(_MOST_BATCHES)]
    rank = max(each.rank for each in own)
    return Spectrum(rank, rank > 0 and all(each.is_clear for each in own), joint.dispersion), max(rank, joint.rank)


def _widths(is_clear: bool, joint_rank: int, most: int) -> Iterator[int]:
    """How many factors the short fits get at first, and next for as long as nearly all come back.

    They need room beyond the spectrum's rank, but with too much of it they cut true factors into pieces.
    """
    needed = joint_rank + 1  # the average profile takes one
    enough = int(0.9 * needed)  # where the directions fade into the noise, the last are too faint to come back
    if needed == 1:
        width = 1
    elif is_clear:
        width = needed + _SURPLUS
    else:
        width = min(2 * (needed + _SURPLUS), int(np.clip(enough, *_FIRST_WIDTHS)))
    yield min(width, most)
    while width < min(enough, most):
        width += min(width, _WIDENING)
        yield min(width, most)


def _short_fits(
    sample: Sample, rng: np.random.Generator, label: str | None, model: Model, n_factors: int
) -> list[ShortFit]:
    model = model.with_factors(n_factors, sparse=False)  # that prior would take a fifth of their time
    space = Space.of(sample.data.locations, model, SHORT) if model.n_spatial else None

    def fit(effects: np.ndarray | None, seed: int) -> ShortFit:
        data = sample.data.with_counts(from_block(thinned(sample.counts, _THINNING, np.random.default_rng(seed))))
        first = start.of(data, model, SHORT, seed + 1, effects)
        result = train(NeighborsSolver(data, model, first, SHORT, space=space), None)
        factors = result.factors(result.posterior)
        level = factors.mean(0)
        bar.update()
        return ShortFit((factors / level).astype(np.float32), result.loadings * level / _THINNING, result.batch_terms)

    def fits(n: int, effects: np.ndarray | None = None) -> list[ShortFit]:
        return threads.run(partial(fit, effects), rng.integers(2**32, size=n).tolist())

    # The first guess at the effects includes what the batches are made of, and fits that begin there agree less. So
    # some fits only improve on it, and as many more take part in the vote.
    n_more = _N_FITS // 2 * (sample.data.n_batches > 1)
    name = f"{label}, trying {n_factors} factors"
    with Bar(desc=name, total=_N_FITS + 2 * n_more, disable=label is None, unit=" fits") as bar:
        return fits(_N_FITS + n_more, consensus.mean_effects(fits(n_more)) if n_more else None)


def _supported(sample: Sample, runs: list[ShortFit], signal: Spectrum, n_factors: int | None = None) -> ShortFit:
    """The agreed factors that are not noise, or else the average profile alone."""
    agreed = consensus.agreed(runs, n_factors)
    average = np.mean([run.loadings.sum(1, keepdims=True) for run in runs], axis=0)
    flat = ShortFit(np.ones((len(sample.rows), 1), np.float32), average, agreed.effects)
    # One program may lie on a level background, which has no pattern to come back.
    if agreed.n_factors == 1 < runs[0].n_factors:
        rest = np.maximum(average - agreed.loadings, 1e-3 * average)
        agreed = ShortFit(np.hstack([agreed.factors, flat.factors]), np.hstack([agreed.loadings, rest]), agreed.effects)
    if agreed.n_factors > 1:
        activity = (agreed.factors * sample.data.size_factors[:, None])[sample.order]
        agreed = agreed.take(~strength.is_noise(activity, agreed.loadings, signal, _LEAST_STRENGTH))
    return agreed if agreed.n_factors > 1 else flat
