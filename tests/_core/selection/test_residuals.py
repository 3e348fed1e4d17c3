"""The sums over pairs of counts, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from nsf._core.counts.blocks import from_block
from nsf._core.model.dataset import Dataset
from nsf._core.model.expectation import Expectation
from nsf._core.selection import residuals


@pytest.fixture
def case():
    """Two batches in two blocks, none of which cuts a neighborhood or starts in the second half."""
    rng, batches = np.random.default_rng(0), np.repeat([0, 1], [48, 80])
    factors, genes = rng.lognormal(size=(128, 3)), Expectation(rng.random((7, 3)), rng.gamma(5, 0.2, (2, 7)))
    rates = factors @ genes.loadings.T * genes.effects[batches]
    counts = rng.poisson(rates)
    counts[::9, [2, 5]] += 20
    blocks = from_block(*(sp.csr_array(part.astype(np.float32)) for part in np.split(counts, 2)))
    data = Dataset(blocks, np.ones(128), np.zeros((128, 2)), np.zeros(128, int), batches, 1, 2)
    fit = residuals.Rough(genes, lambda function: blocks.sum(function, factors, batches, data.size_factors))
    return data, fit, counts, rates * (counts.sum(1) / rates.sum(1))[:, None]


def test_genes_meet_in_a_row_and_themselves_in_a_neighborhood(case):
    data, fit, counts, means = case
    pairs, neighborhoods = residuals.pairs(data, fit), np.arange(128) // 4
    for half in range(2):
        rows = neighborhoods % 2 == half
        neighbors = np.triu(neighborhoods[rows, None] == neighborhoods[rows], 1)
        for found, values in (pairs.excess, (counts - means)[rows]), (pairs.expected, means[rows]):
            expected = values.T @ values
            np.fill_diagonal(expected, np.einsum("aj,ab,bj->j", values, neighbors, values))
            np.testing.assert_allclose(found[half], expected, rtol=1e-4, atol=1e-2)
    np.testing.assert_allclose(
        pairs.dispersion, np.maximum(((counts - means) ** 2).sum(0) / counts.sum(0), 1), rtol=1e-5
    )


def test_without_coordinates_no_gene_meets_itself(case):
    data, fit, *_ = case
    assert np.abs(residuals.pairs(replace(data, coords=None), fit).excess.diagonal(0, 1, 2)).max() < 1e-6


def test_only_the_least_explained_genes_are_paired(case, monkeypatch):
    monkeypatch.setattr(residuals, "_MOST_GENES", 2)
    assert list(residuals.pairs(*case[:2]).genes) == [2, 5]
