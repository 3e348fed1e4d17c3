import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy.stats import false_discovery_control, fisher_exact, hypergeom

import nsf


@pytest.fixture
def sets(fitted):
    members = fitted.varm["true_loadings"] > 0
    return {f"prögram {i}, $x$": list(fitted.var_names[members[:, i]]) for i in range(7)}


def test_equals_scipy(fitted, sets):
    table = nsf.tl.enrich(fitted, sets, prune=False)
    for factor, top in nsf.get.top_genes(fitted, 12).items():  # a tenth of the panel
        chosen = fitted.var_names.isin(top)
        tests = {}
        for term, genes in sets.items():
            inside = fitted.var_names.isin(genes)
            counts = [[(a & b).sum() for b in (inside, ~inside)] for a in (chosen, ~chosen)]
            tests[term] = tuple(fisher_exact(counts, alternative="greater"))
        theirs = pd.DataFrame(tests, ["odds_ratio", "pvalue"]).T
        theirs["padj"] = false_discovery_control(theirs["pvalue"])
        ours = table[table["factor"] == factor].set_index("term")
        np.testing.assert_allclose(ours[theirs.columns], theirs.loc[ours.index])
        assert ours["padj"].iloc[0] < 1e-3
    assert all(terms.startswith("prögram") for terms in nsf.get.summary(fitted)["top_terms"])


def test_all_genes_are_the_top_genes_and_the_background(adata, sets):
    adata = fit(adata, mask_var=np.arange(adata.n_vars) % 3 > 0)
    nsf.tl.extend(adata)
    best = nsf.tl.enrich(adata, sets, all_genes=True).iloc[0]
    top, members = set(nsf.get.top_genes(adata, 12, all_genes=True)[best["factor"]]), set(sets[best["term"]])
    assert set(best["genes"].split(", ")) == top & members
    assert best["pvalue"] == pytest.approx(hypergeom.sf(len(top & members) - 1, adata.n_vars, len(members), 12))


def test_nested_terms_are_pruned(fitted):
    top = list(nsf.get.top_genes(fitted, 12)["nsfh_1"])
    nested = {"child": top[:7], "parent": top[:7] + [g for g in fitted.var_names if g not in top][:5], "other": top[7:]}

    def terms(prune):
        return list(nsf.tl.enrich(fitted, nested, prune=prune).query("factor == 'nsfh_1'")["term"])

    assert (terms(False), terms(True)) == (["child", "other", "parent"], ["child", "other"])


@pytest.mark.parametrize("form", ["gmt", "tsv", "csv", "panglao"])
@pytest.mark.parametrize(
    ("encoding", "newline", "packed"), [("utf-8-sig", "\r\n", True), ("utf-16", "\r", False), ("cp1252", "\n", False)]
)
def test_files_as_people_save_them(fitted, sets, tmp_path, form, encoding, newline, packed):
    long = pd.DataFrame([(term, gene.upper()) for term in sets for gene in sets[term]], columns=["source", "target"])
    text = {
        "gmt": "".join("\t".join([term, "", *genes, ""]) + "\n" for term, genes in sets.items()),
        "tsv": "A title\n\n" + long.to_csv(sep="\t"),
        "csv": long.to_csv(sep=";", index=False),
        "panglao": long.set_axis(["cell type", "official gene symbol"], axis=1).assign(species="Hs").to_csv(sep="\t"),
    }[form]
    data, path = text.replace("\n", newline).encode(encoding), tmp_path / f"sets.{form}{'.gz' * packed}"
    path.write_bytes(gzip.compress(data) if packed else data)
    expected = nsf.tl.enrich(fitted, sets)
    pd.testing.assert_frame_equal(nsf.tl.enrich(fitted, path), expected)
    pd.testing.assert_frame_equal(nsf.tl.enrich(fitted, long), expected)


def test_ensembl_ids_are_named_as_the_cause(fitted, sets):
    expected = nsf.tl.enrich(fitted, sets)
    fitted.var["symbol"], fitted.var_names = fitted.var_names, [f"ENSG{j:011}" for j in range(120)]
    with pytest.raises(ValueError, match=r"Ensembl IDs.*gene_symbols"):
        nsf.tl.enrich(fitted, sets)
    assert "enrichment" in fitted.uns["nsfh"]
    pd.testing.assert_frame_equal(nsf.tl.enrich(fitted, sets, gene_symbols="symbol"), expected)


@pytest.mark.parametrize(
    ("gene_sets", "message"), [({}, "empty"), (pd.DataFrame({"a": [1]}), "'source'"), ("no.gmt", "no file")]
)
def test_refusals(fitted, gene_sets, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        nsf.tl.enrich(fitted, gene_sets)
