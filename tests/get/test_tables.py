import numpy as np
import pytest
from helpers import fit, matched

import nsf


def test_top_genes_belong_to_their_factors_true_program(fitted):
    top = nsf.get.top_genes(fitted)
    for program, partner in enumerate(matched(fitted.obsm["true_factors"], fitted.obsm["X_nsfh"])[1]):
        assert fitted[:, top.iloc[:, partner].tolist()].varm["true_loadings"][:, program].all()


def test_summary_names_genes_by_their_symbols(fitted):
    fitted.var["symbol"] = fitted.var_names.str.upper()
    summary = nsf.get.summary(fitted, n_genes=2, gene_symbols="symbol")
    assert list(summary["top_genes"]) == [", ".join(genes).upper() for _, genes in nsf.get.top_genes(fitted, 2).items()]


def test_a_gene_with_five_counts_does_not_lead(adata):
    adata.X[:, 0] = 0
    truth = adata.obsm["true_factors"]
    adata.X[np.flatnonzero(truth[:, 0] * (truth.sum(1) == 1))[:5], 0] = 1
    adata = fit(adata)
    by_loading = nsf.get.top_genes(adata, rank_by="loading")
    assert list(by_loading.iloc[0]) == list(nsf.get.loadings(adata).idxmax()) and "gene_0" in set(by_loading.iloc[0])
    assert "gene_0" not in nsf.get.top_genes(adata, 10).to_numpy()
    for options, leads in ({}, False), ({"rank_by": "loading"}, True):
        titles = [ax.get_title() for ax in nsf.pl.factors(adata, show=False, **options)]
        terms = nsf.tl.enrich(adata, {"rare": ["gene_0"]}, n_genes=1, min_size=1, **options)
        tops = nsf.get.summary(adata, **options)["top_genes"]
        assert any("gene_0," in t for t in titles) == bool(len(terms)) == tops.str.contains("gene_0,").any() == leads


def test_the_summary_and_the_maps_show_the_stability(learned):
    table, summary = learned.uns["nsfh"]["factors"], nsf.get.summary(learned)
    assert summary[["spatial_share", "stability"]].equals(table[["spatial_share", "stability"]])
    table["stability"] = 0.42
    assert "nsfh_7 (nonspatial, stability 0.42)" in nsf.pl.factors(learned, 7, show=False)[0].get_title()


@pytest.mark.parametrize("gap", [None, np.nan, "", "nan", "<NA>"])
def test_a_gene_with_no_symbol_keeps_its_name(fitted, gap):
    names = nsf.get.top_genes(fitted)
    fitted.var["entrez"] = [gap if gene % 2 else 1000.0 + gene for gene in range(120)]
    expected = names.map(lambda name: name if (gene := int(name[5:])) % 2 else str(1000 + gene))
    assert nsf.get.top_genes(fitted, gene_symbols="entrez").to_dict() == expected.to_dict()
