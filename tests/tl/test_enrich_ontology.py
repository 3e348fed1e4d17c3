import gc
import gzip
import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy.stats import fisher_exact

import nsf

PARENTS = {"GO:1": "", "GO:2": "is_a: GO:1", "GO:3": "relationship: part_of GO:2"}


@pytest.fixture
def own(fitted):
    """The first factor has 12 top genes, of which the last has no annotation."""
    top = list(nsf.get.top_genes(fitted, 12)["nsfh_1"])
    rest = [gene for gene in fitted.var_names if gene not in top]
    return {"GO:3": top[:6] + rest[:1], "GO:2": top[6:9] + rest[1:5], "GO:1": top[9:11] + rest[5:80]}


@pytest.fixture
def files(own, tmp_path):
    gaf, obo = tmp_path / "a.gaf.gz", tmp_path / "go.obo"
    row = "DB\tID_{0}\t{0}\tinvolved_in\t{1}\tPMID:1\tIDA\t\tP\t\t\tgene\ttaxon:1\t20200101\tDB\t\t\n"
    gaf.write_bytes(gzip.compress("".join(row.format(gene, term) for term in own for gene in own[term]).encode()))
    obo.write_text("".join(f"[Term]\nid: {term}\nname: process {term[3]}\n{line}\n" for term, line in PARENTS.items()))
    return gaf, obo


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({}, [[3, 2], [4, 75]]),
        ({"algorithm": "elim"}, [[3, 2], [4, 75]]),
        ({"algorithm": "classic", "prune": False}, [[9, 2], [5, 75]]),
        ({"min_size": 8}, [[9, 2], [5, 75]]),
    ],
)
def test_the_parent_is_tested_among_annotated_genes(fitted, own, files, options, counts):
    table = nsf.tl.enrich(fitted, files[0], ontology=str(files[1]), **options)
    assert list(table.columns) == ["factor", "term", "pvalue", "padj", "odds_ratio", "genes", "id"]
    row = table.set_index(["factor", "id"]).loc["nsfh_1", "GO:2"]
    assert [row["odds_ratio"], row["pvalue"]] == pytest.approx(
        fisher_exact(counts, alternative="greater"), abs=0, rel=1e-9
    )
    assert (row["term"], row["genes"]) == ("process 2", ", ".join(own["GO:3"][:6] + own["GO:2"][:3]))


def test_weight01_is_the_default_and_sets_may_stand_for_the_file(fitted, own, files):
    tables = {name: nsf.tl.enrich(fitted, own, ontology=files[1], algorithm=name) for name in ("weight01", "elim")}
    pd.testing.assert_frame_equal(nsf.tl.enrich(fitted, files[0], ontology=files[1]), tables["weight01"])
    assert not tables["weight01"].equals(tables["elim"])


@pytest.mark.parametrize("form", ["h5ad", pytest.param("zarr", marks=pytest.mark.slow)])
def test_the_terms_are_saved_listed_and_drawn(fitted, files, tmp_path, form):
    table = nsf.tl.enrich(fitted, files[0], ontology=files[1]).query("factor == 'nsfh_1'")
    getattr(fitted, f"write_{form}")(tmp_path / f"fit.{form}")
    again = getattr(ad, f"read_{form}")(tmp_path / f"fit.{form}")
    assert list(again.uns["nsfh"]["enrichment"]["id"][:3]) == ["GO:3", "GO:2", "GO:1"]
    assert nsf.get.summary(again).loc["nsfh_1", "top_terms"] == "process 3; process 2"
    (panel,) = nsf.pl.enrichment(again, 1, show=False)
    np.testing.assert_allclose([bar.get_width() for bar in panel.patches], -np.log10(table["pvalue"][:2]))
    assert "adjusted" not in panel.get_xlabel()


def test_nothing_to_test_is_explained(fitted, files):
    with pytest.raises(ValueError, match="Lower min_size"):
        nsf.tl.enrich(fitted, files[0], ontology=files[1], min_size=100)
    for prefix, cause in ("ENSG", "Ensembl IDs.*gene_symbols"), ("Cg", "another species"):
        fitted.var["name"] = [f"{prefix}{j:011}" for j in range(120)]
        with pytest.raises(ValueError, match=f"only 0 of the 120.*{cause}"):
            nsf.tl.enrich(fitted, files[0], ontology=files[1], gene_symbols="name")


def test_refusals(fitted, own, files):
    gaf, obo = files
    for gene_sets, options, message in [
        (gaf, {}, "is a GO annotation file.*ontology="),
        (obo, {}, "is an ontology.*Pass both"),
        (obo, {"ontology": gaf}, "holds annotations, not an ontology. The order"),
        (obo, {"ontology": obo}, "is an ontology, which is half"),
        (own, {"algorithm": "elim"}, "algorithm='elim' needs an ontology"),
        (own, {"namespace": "molecular_function"}, "namespace='molecular_function' needs an ontology"),
        (gaf, {"ontology": obo, "algorithm": "weight"}, "Choose from 'weight01'"),
        (gaf, {"ontology": obo, "namespace": "BP"}, "no terms in 'BP'"),
        (gaf, {"ontology": "none.obo"}, "no file none.obo"),
        ("none.gaf", {"ontology": obo}, "no file none.gaf"),
        (gaf, {"ontology": True}, "path of an .obo file"),
    ]:
        with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
            nsf.tl.enrich(fitted, gene_sets, **options)
    assert "enrichment" not in fitted.uns["nsfh"] and gc.isenabled()


@pytest.mark.slow
def test_white_matter_is_named(real, real_path):
    gaf, obo = real_path("go/human_bp.gaf.gz"), real_path("go/go_bp.obo.gz")
    cortex = fit(real("visium_dlpfc"), "auto")
    table = nsf.tl.enrich(cortex, gaf, ontology=obo)
    best = table[table["factor"] == nsf.get.loadings(cortex).loc["MOG"].idxmax()].iloc[0]
    assert re.search("myelin|oligodendrocyte", best["term"]) and best["pvalue"] < 1e-5
