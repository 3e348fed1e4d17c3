"""A fit is never silently misaligned."""

import anndata as ad
import numpy as np
import pytest
from helpers import assert_same_fit, deconvolved, fit, small, with_reference

import nsf
from nsf._adata import results


@pytest.mark.filterwarnings("ignore:.*names are not unique")
@pytest.mark.parametrize("names", ["kept", "renamed", "repeated"])
def test_subsetting_and_reordering(fitted, names):
    rng = np.random.default_rng(0)
    rows, genes = rng.permutation(324)[:100], rng.permutation(120)[:50]
    whole, there = nsf.tl.predict(fitted).X, nsf.tl.predict(fitted, [[3.5, 4]]).X
    part = fitted[rows, genes].copy()
    if names != "kept":
        part.obs_names, part.var_names = ([f"n{i * (names == 'renamed')}" for i in range(n)] for n in part.shape)
    np.testing.assert_allclose(nsf.tl.predict(part).X, whole[rows][:, genes], rtol=1e-6)
    np.testing.assert_allclose(nsf.tl.predict(part, [[3.5, 4]]).X, there[:, genes], rtol=1e-6)
    np.testing.assert_allclose(nsf.get.factors(part), part.obsm["X_nsfh"])
    np.testing.assert_allclose(nsf.get.loadings(part), part.varm["nsfh_loadings"])


def test_genes_with_equal_loadings_are_told_apart(adata):
    adata = fit(adata, 1)
    np.testing.assert_allclose(adata.varm["nsfh_loadings"], 1, rtol=1e-13)
    part = adata[:100, :50:-2].copy()
    part.var_names, part.X = part.var_names.str.upper(), None
    np.testing.assert_allclose(nsf.tl.predict(part).X, nsf.tl.predict(adata).X[:100, :50:-2], rtol=1e-6)


def test_in_an_older_fit_only_their_names_or_their_order_do(adata, monkeypatch):
    monkeypatch.setattr("nsf._adata.results.ties.made_distinct", lambda loadings, _: loadings)
    adata = fit(adata, 1)
    part = adata[:, :50:-2].copy()
    np.testing.assert_allclose(nsf.tl.predict(part).X, nsf.tl.predict(adata).X[:, :50:-2], rtol=1e-6)
    part.var_names = part.var_names.str.upper()
    with pytest.raises(ValueError, match=r"no longer applies.*only their old names"):
        nsf.tl.predict(part)


def test_foreign_rows_are_refused(fitted):
    joined = ad.concat([fitted, fit(small(rng=1))], index_unique="-", merge="first", uns_merge="first")
    with pytest.raises(ValueError, match=r"no longer applies.*324 observations"):
        nsf.get.factors(joined)


def test_the_key_is_needed_only_among_several(adata, fitted):
    with pytest.raises(KeyError, match=r"no fit.*nsf\.tl\.nsfh"):
        nsf.get.factors(adata)
    with pytest.raises(KeyError, match="'nsfh', 'fa'"):
        nsf.get.factors(fit(fitted, 2, "fa"))


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_repeated_gene_names(adata, fitted):
    adata.var_names = [f"g{j // 2}" for j in range(adata.n_vars)]
    adata = fit(adata)
    assert_same_fit(adata, fitted, rtol=0)
    np.testing.assert_array_equal(
        nsf.tl.predict(adata, genes="g1").X, nsf.tl.predict(fitted, genes=["gene_2", "gene_3"]).X
    )


def test_a_number_is_a_name_where_the_types_are_numbered():
    adata, reference = with_reference(side=8)
    reference.obs["cell_type"] = np.array([7, 0, 1, 2, 3])[reference.obs["cell_type"].cat.codes]
    result = results.read(deconvolved(adata, reference), None, None)
    assert list(result.table.index[result.select([0, np.int32(1), "2", 3, 7])]) == list("01237")
    with pytest.raises(KeyError, match="factors=4 does not select"):
        result.select(4)
