import numpy as np
import pytest
from helpers import fit, mixed_cells

import nsf


def stripes(model="nsfh", **options):
    """Fitted cells whose domains are the true stripes. Stripe i has most of type i, with genes 10 i to 10 i + 9."""
    adata = fit(mixed_cells(), 4, model, **options)
    nsf.tl.domains(adata, 3)
    adata.obs[f"{model}_domain"] = adata.obs["stripe"]
    return adata


def programs(genes):
    return [{int(gene) // 10 for gene in row.split(", ")} for row in genes]


def test_sizes_confidence_factors_and_markers():
    adata = stripes()
    table, groups = nsf.get.domains(adata), adata.obs.groupby("stripe")
    assert list(table["n_obs"]) == list(groups.size())
    np.testing.assert_allclose(table["share"], groups.size() / adata.n_obs)
    np.testing.assert_allclose(table["confidence"], groups["nsfh_domain_confidence"].mean())
    assert programs(table["top_genes"]) == [{0}, {1}, {2}]
    of_type = nsf.get.factors(adata, style="lda").groupby(adata.obs["type"]).mean().idxmax(axis=1)
    assert table["top_factors"].iloc[0] == of_type[0]  # the others are lower there than elsewhere
    assert list(table["top_factors"].iloc[1:]) == [f"{of_type[i]}, {of_type[3]}" for i in (1, 2)]


def test_a_real_valued_fit_has_markers_too():
    assert programs(nsf.get.domains(stripes("fa"))["top_genes"]) == [{0}, {1}, {2}]


def test_genes_that_were_left_out_can_be_markers():
    adata = stripes(mask_var=np.arange(40) % 10 < 3)
    nsf.tl.extend(adata)
    genes = nsf.get.domains(adata, n_genes=10, all_genes=True)["top_genes"]
    assert programs(genes) == [{0}, {1}, {2}] and all(row.count(",") == 9 for row in genes)


def test_the_table_follows_renaming_merging_and_subsetting(learned):
    nsf.tl.domains(learned, 5)
    before = nsf.get.domains(learned)
    learned.var["symbol"] = "$" + learned.var_names
    learned.obs["nsfh_domain"] = learned.obs["nsfh_domain"].map({"1": "a", "2": "b", "3": "b", "4": "c"})
    table = nsf.get.domains(learned[learned.obs["nsfh_domain"] != "c"], n_genes=1, gene_symbols="symbol")
    assert table["n_obs"].to_dict() == {"a": before["n_obs"]["1"], "b": before["n_obs"][["2", "3"]].sum()}
    assert table["top_genes"].str.fullmatch(r"\$[^,]+").all()


def test_one_domain_has_no_markers(learned):
    nsf.tl.domains(learned, 1)
    assert nsf.get.domains(learned).to_numpy().tolist() == [[learned.n_obs, 1, 1, "", ""]]


@pytest.mark.parametrize("function", [nsf.get.domains, nsf.pl.domains])
def test_missing_domains_name_their_cure(learned, function):
    with pytest.raises(KeyError, match=r"Run nsf\.tl\.domains"):
        function(learned)
