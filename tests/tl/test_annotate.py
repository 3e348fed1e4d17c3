import numpy as np
import pandas as pd
import pytest
from helpers import fit, matched, with_reference

import nsf


@pytest.fixture(scope="module")
def _ordinary():
    adata, reference = with_reference()
    adata = fit(adata, 5, "pnmf")
    partners = matched(adata.obsm["truth"].to_numpy(), adata.obsm["X_pnmf"])[1]
    return adata, reference, pd.Series(list("ABCDE"), adata.uns["pnmf"]["factors"].index[partners]).sort_index()


@pytest.fixture
def ordinary(_ordinary):
    return tuple(each.copy() for each in _ordinary)


def test_factors_get_their_types_in_the_table_and_the_titles(ordinary):
    adata, reference, truth = ordinary
    table = nsf.tl.annotate(adata, reference)
    assert list(table["cell_type"]) == list(nsf.get.summary(adata)["cell_type"]) == list(truth)
    assert (table["score"] > 0.5).all()
    title = f"pnmf_2 ({truth['pnmf_2']})"
    for plot in (nsf.pl.factors, nsf.pl.composite, nsf.pl.loadings, nsf.pl.top_genes):
        texts = plot(adata, "pnmf_2", return_fig=True).findobj(lambda each: hasattr(each, "get_text"))
        assert any(text.get_text().startswith(title) for text in texts)


def test_a_type_that_is_taken_out_has_no_match(ordinary):
    adata, reference, truth = ordinary
    table = nsf.tl.annotate(adata[::2, 5:], reference[reference.obs["cell_type"] != "D", np.arange(60)[::-1]])
    assert list(table["cell_type"]) == list(truth.replace("D", "no match"))
    assert "cell_type" not in nsf.get.summary(adata)  # that was a view


def test_a_reference_with_shuffled_genes_matches_nothing(ordinary):
    adata, reference, _ = ordinary
    reference.var_names = np.random.default_rng(0).permutation(reference.var_names)
    assert set(nsf.tl.annotate(adata, reference)["cell_type"]) == {"no match"}


def test_what_cannot_be_annotated_is_refused(ordinary):
    adata, reference, _ = ordinary
    with pytest.raises(ValueError, match="real-valued factor has two ends"):
        nsf.tl.annotate(fit(adata, 3, "fa"), reference, key="fa")
    with pytest.raises(ValueError, match="only 6 of the fitted genes"):
        nsf.tl.annotate(fit(adata, 2, "pnmf", mask_var=np.arange(60) < 6), reference)


def test_in_mixed_spots_a_minor_type_is_not_named_after_the_major_one():
    adata, reference = with_reference(n_cells=12)
    adata = fit(adata, 5, "pnmf")
    assert sorted(nsf.tl.annotate(adata, reference)["cell_type"]) == list("ABCDE")
