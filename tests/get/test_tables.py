from helpers import matched

import nsf


def test_top_genes_belong_to_their_factors_true_program(fitted):
    top = nsf.get.top_genes(fitted)
    for program, partner in enumerate(matched(fitted.obsm["true_factors"], fitted.obsm["X_nsfh"])[1]):
        assert fitted[:, top.iloc[:, partner].tolist()].varm["true_loadings"][:, program].all()


def test_summary_names_genes_by_their_symbols(fitted):
    fitted.var["symbol"] = fitted.var_names.str.upper()
    summary = nsf.get.summary(fitted, n_genes=2, gene_symbols="symbol")
    assert list(summary["top_genes"]) == [", ".join(genes).upper() for _, genes in nsf.get.top_genes(fitted, 2).items()]
