"""What is not a gene stays out of the fit and out of the size factors."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from helpers import assert_same_fit, dataset, fit, plain, said, with_features

import nsf
from nsf._adata.inputs.features import not_genes

CONTROLS = (
    "Blank-1 BLANK_0006 Blank.12 NegControlProbe_00042 NegControlCodeword-0500 UnassignedCodeword_0001 "
    "DeprecatedCodeword_0382 Intergenic_Region_10000 antisense_PROKR2 NegPrb3 Negative10 NegProbe-WTX "
    "SystemControl197 FalseCode7 CD3_TotalSeqB CD3_ADT HTO_1 IgG1_control GRCh38_Blank-1 ERCC-00002"
)
GENES = "NEGR1 Negr1 ERCC1 blanks BLNK BANK1 HOTAIRM1 MT-CO1 NA ADTRP IGHG1"


def marked(**var):
    return list(not_genes(AnnData(var=pd.DataFrame(var, index=["a", "b", "c"]))))


@pytest.mark.parametrize("column", [None, "gene_symbols", "gene_ids", "feature_name"])
def test_names(column):
    names = [*CONTROLS.split(), *GENES.split()]
    var = pd.DataFrame(index=names) if column is None else pd.DataFrame({column: names}).rename(index=str)
    assert list(np.array(names)[not_genes(AnnData(var=var))]) == CONTROLS.split()


@pytest.mark.parametrize(
    "var",
    [
        {"feature_types": ["Gene Expression", "Antibody Capture", "Gene Expression"]},
        {"feature_types": pd.Categorical(["Gene Expression", "Custom", None])},
        {"feature_types-1": [b"Gene Expression", b"Genomic Control", b"Gene Expression"]},
        {"Type": ["Gene Expression", "Negative Control Codeword", "Gene Expression"]},
        {"feature_type": ["protein_coding", "protein", "lncRNA"]},
        {"codeword_category": ["predesigned_gene", "negative_control_probe", "custom_gene"]},
        {"CodeClass": ["Endogenous", "Negative", "Endogenous"]},
        {"is_gene": [True, False, True]},
        {"is_blank": [0, 1, 0], "is_neg_marker": [True, False, False]},
        {"assay": ["RNA", "ADT", "RNA"], "type": ["Gene expression", "other", "Antigen presentation"]},
    ],
)
def test_columns(var):
    assert marked(**var) == [False, True, False]


def test_proteins_alone_are_fitted():
    assert marked(feature_types=["Antibody Capture"] * 3) == [False] * 3


@pytest.fixture
def antibodies():
    intensities = np.random.default_rng(0).lognormal(7, 1, (324, 3)).round()
    return with_features(plain(), ["A", "B", "C"], intensities, feature_types=("Gene Expression", "Antibody Capture"))


@pytest.mark.parametrize("prepare", [False, True])
def test_the_result_is_that_of_the_genes_alone(antibodies, prepare):
    clean = plain()
    antibodies.X[:, -1] -= 0.5
    antibodies.X = sp.csr_matrix(antibodies.X)
    for adata in (antibodies, clean) * prepare:
        nsf.pp.size_factors(adata)
        nsf.pp.highly_deviant_genes(adata, n_top_genes=100)
    assert "not genes: 'A', 'B', 'C'" in said(nsf.tl.nsfh, antibodies, 7, n_spatial=4, progress=False)
    assert_same_fit(antibodies[:, :120], fit(clean), rtol=0)
    assert antibodies.var["nsfh_spatial_importance"].iloc[120:].isna().all()
    assert nsf.pl.top_genes(antibodies, 1, show=False)
    assert not said(nsf.tl.stability, antibodies, n_runs=1, progress=False)


def test_a_users_mask_wins_but_a_column_that_is_merely_there_does_not(antibodies):
    antibodies.var["highly_deviant"] = np.arange(123) < 121
    assert "also fits antibodies" in said(dataset, antibodies, mask_var=None)
    totals = antibodies.X[:, :121].sum(1, dtype=float)
    data = dataset(antibodies, mask_var="highly_deviant", size_factors="auto")
    np.testing.assert_allclose(data.size_factors, totals / np.median(totals))
    assert [dataset(antibodies, mask_var=mask).counts.shape[1] for mask in ("auto", "highly_deviant", None)] == [
        120,
        121,
        123,
    ]


def test_the_filter_counts_only_genes(antibodies):
    antibodies.X[0, :120] = 0
    assert nsf.pp.filter_spots(antibodies, min_counts=1, copy=True).n_obs == 323


def test_row_numbers_from_pandas_are_no_gene(adata):
    assert (
        dataset(with_features(adata, ["Unnamed: 0"], np.arange(324)[:, None]), mask_var="auto").counts.shape[1] == 120
    )
