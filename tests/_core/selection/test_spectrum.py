import numpy as np
import pytest
from helpers import dataset, on_a_grid, sample_of

from nsf._core.selection import spectrum


def measure(adata, pool=1, **options):
    return spectrum.of_sample(sample_of(dataset(adata, **options)), 2**23, pool=pool)


def test_the_edge_is_just_above_the_largest_singular_value_of_noise():
    largest = np.linalg.norm(np.random.default_rng(0).normal(size=(900, 200)), 2)
    assert largest < spectrum.edge(900, 200) < 1.1 * largest


@pytest.mark.parametrize("n_factors", [1, 2, 6])
def test_the_rank_counts_programs_and_not_overdispersion(n_factors):
    rng = np.random.default_rng(0)
    mean = rng.lognormal(0, 0.7, (900, n_factors)) @ rng.gamma(0.5, 6 / n_factors, (n_factors, 150))
    found = measure(on_a_grid(mean, shape=5))
    assert (found.rank, found.is_clear) == (n_factors - 1, True)
    expected = 1 + (mean**2).sum(0) / mean.sum(0) / 5
    assert np.median(found.dispersion / expected) == pytest.approx(1, abs=0.15)


def test_pools_show_a_smooth_pattern_that_single_spots_do_not():
    left = np.arange(3600) % 60 < 30
    adata = on_a_grid(0.2 * (1 + 0.09 * np.outer(2 * left - 1, np.tile([1, -1], 100))))
    assert (measure(adata).rank, measure(adata, spectrum.POOL).rank) == (0, 1)


def test_a_batch_is_no_program():
    batch = np.arange(900) % 2
    adata = on_a_grid(np.random.default_rng(0).lognormal(0, 0.5, (2, 100))[batch])
    adata.obs["batch"] = batch.astype(str)
    assert (measure(adata).rank, measure(adata, batch_key="batch").rank) == (1, 0)
