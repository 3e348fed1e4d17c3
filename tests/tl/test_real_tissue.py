"""Public sections. These skip where the data are missing."""

import numpy as np
import pytest
from helpers import fit, matched
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import nsf

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cortex(real):
    with pytest.warns(UserWarning, match="plainly spatial"):  # the cortex has more than six patterns
        return [fit(real("visium_dlpfc"), 12, rng=seed) for seed in range(3)]


def test_layers_of_the_cortex(cortex):
    scores = []
    for seed, adata in enumerate(cortex):
        labelled = adata.obs["layer"].notna().to_numpy()
        mixture = GaussianMixture(7, covariance_type="tied", random_state=seed)
        clusters = mixture.fit_predict(scale(np.log(adata.obsm["X_nsfh"][:, :6])))
        scores.append(adjusted_rand_score(adata.obs["layer"][labelled], clusters[labelled]))
    assert np.median(scores) >= 0.45


def test_markers_belong_to_spatial_factors(cortex):
    homes = nsf.get.loadings(cortex[0]).loc[["PLP1", "MOG", "PCP4", "CUX2", "HPCAL1"]].idxmax(axis=1)
    assert cortex[0].uns["nsfh"]["factors"]["spatial"][homes].all()
    assert homes["PLP1"] == homes["MOG"] != homes["PCP4"] != homes["CUX2"]


@pytest.mark.parametrize(
    ("name", "finding"),
    [("panglaodb_markers.tsv", "Oligodendrocytes"), ("go_biological_process_human.gmt", "myelination")],
)
def test_white_matter_is_named(cortex, real_path, name, finding):
    table = nsf.tl.enrich(cortex[0], real_path(name))
    best = table[table["factor"] == nsf.get.loadings(cortex[0]).loc["MOG"].idxmax()].iloc[0]
    assert finding in best["term"] and best["padj"] < 0.05


@pytest.mark.parametrize("name", ["authors_quilt", "authors_ggblocks"])
def test_parts_against_mixtures(real, name):
    adata = real(name)
    parts = fit(adata, 4, "nsf", layer="counts", size_factors=None)
    assert matched(adata.obsm["spfac"], parts.obsm["X_nsf"])[0].min() >= 0.99
    for model in ("rsf", "fa"):
        mixtures = fit(adata, 4, model, layer="counts").obsm[f"X_{model}"]
        assert matched(adata.obsm["spfac"], mixtures, signed=False)[0].min() < 0.9


@pytest.mark.parametrize("name", ["st_olfactory_bulb", "slideseq_hippocampus_crop"])
def test_unfiltered_sections_with_the_defaults(real, name):
    adata = fit(real(name), 20)
    assert adata.uns["nsfh"]["converged"] and np.isfinite(adata.obsm["X_nsfh"]).all()
    assert adata.var["nsfh_spatial_importance"].count() == 2000


def test_regional_genes_are_more_spatial_than_those_of_microglia(real):
    adata = fit(real("xenium_brain"), "auto")
    importance = adata.var["nsfh_spatial_importance"]
    assert importance[["Opalin", "Penk", "Fezf2", "Aldh1a2"]].min() > 0.5
    assert importance[["Trem2", "Siglech", "Laptm5", "Cd53"]].max() < 0.25
    assert adata.uns["nsfh"]["factors"]["stability"].median() > 0.95
