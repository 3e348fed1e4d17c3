import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy.special import kl_div

import nsf
from nsf._adata.inputs import genes
from nsf._core.counts import blocks, summaries
from nsf._core.counts.variation import Variation

BATCHES = np.repeat(np.arange(4), 500)


def counts():
    """Gene 0 differs between batches, gene 1 marks a few cells of each, and the others are flat."""
    rng = np.random.default_rng(0)
    rates = np.outer(rng.lognormal(0, 0.4, 2000), [2, 0.01, *np.geomspace(0.02, 30, 58)])
    rates[BATCHES == 0, 0] *= 5
    rates[::50, 1] = 3
    return rng.poisson(rates).astype(np.float32)


def study():
    return ad.AnnData(counts(), pd.DataFrame({"patient": BATCHES}).rename(index=str))


def test_only_what_varies_within_batches_exceeds_chance():
    y, matrix = counts().astype(float), blocks.from_matrix(counts())
    variation = Variation.of(matrix, summaries.totals(matrix), BATCHES)
    parts = [y[batch == BATCHES] for batch in range(4)]
    dense = sum(2 * kl_div(part, np.outer(part.sum(1), part.sum(0)) / part.sum()).sum(0) for part in parts)
    np.testing.assert_allclose(variation.deviance(), dense, rtol=1e-3)
    excess, clumping = variation.excess(dense), variation.clumping()
    assert excess[1] > 10 and np.delete(excess, 1).max() < 5
    assert clumping[1] > 50 and np.delete(clumping, 1).max() < 5


@pytest.mark.parametrize(("batch_key", "best"), [(None, 0), ("patient", 1)])
def test_a_gene_is_not_marked_for_differing_between_batches(batch_key, best):
    adata = nsf.pp.highly_deviant_genes(study(), n_top_genes=1, batch_key=batch_key, copy=True)
    assert list(np.flatnonzero(adata.var["highly_deviant"])) == [best]


def test_a_fit_chooses_its_genes_within_its_batches(monkeypatch):
    monkeypatch.setattr(genes, "N_TOP_GENES", 5)
    marked = nsf.pp.highly_deviant_genes(study(), n_top_genes=5, batch_key="patient", copy=True).var["highly_deviant"]
    fitted = fit(study(), 1, "pnmf", batch_key="patient").var["pnmf_spatial_importance"].notna()
    assert list(fitted) == list(marked) and not fitted.iloc[0]
