from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import fit, plain, said, with_features

import nsf
from nsf._adata.common.diagnostics import CHECKS
from nsf.methods import Neighbors

ROOT = Path(__file__).parents[2]


def untidy():
    adata = with_features(adata := plain(), ["Blank-1", "Blank-2"], np.ones((adata.n_obs, 2)))
    adata.X[:3], adata.obs["in_tissue"] = 0, 1 * (np.arange(adata.n_obs) < adata.n_obs - 5)
    adata.layers["counts"], adata.X = adata.X, np.log1p(adata.X)
    return adata


def checks(adata, **options):
    return nsf.get.diagnostics(adata, **options).set_index("check")["n"].to_dict()


def test_the_table_has_all_that_a_fit_says_and_survives_saving(tmp_path):
    adata = untidy()
    message = said(nsf.tl.nsfh, adata, 7, n_spatial=4, method=Neighbors(max_iter=5), progress=False)
    found = {"counts": 1, "off_tissue": 5, "not_genes": 2, "empty_observations": 3, "other_genes": 2}
    assert checks(adata) == found | {"not_converged": 5}
    table = nsf.get.diagnostics(adata)
    aloud = table[table["level"] != "silent"]
    assert message.splitlines() == list((aloud["finding"] + " " + aloud["advice"]).str.strip())
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata.write_zarr(tmp_path / "a.zarr")
    for again in ad.read_h5ad(tmp_path / "a.h5ad"), ad.read_zarr(tmp_path / "a.zarr")[::2]:
        pd.testing.assert_frame_equal(nsf.get.diagnostics(again), table)


def test_what_is_not_said_twice_is_still_in_each_table():
    adata = untidy()
    nsf.tl.pnmf(adata, 7, progress=False)
    assert "off the tissue" not in said(nsf.tl.pnmf, adata, 7, key_added="again", progress=False)
    assert checks(adata, key="again")["off_tissue"] == 5


def test_a_refused_fit_leaves_nothing_to_the_next(adata):
    with pytest.raises(ValueError, match="more than the data can carry"):
        fit(untidy(), 500)
    assert list(checks(fit(adata))) == ["converged"]


@pytest.mark.warns("fitted genes are missing")
def test_a_projection_and_a_deconvolution_have_their_own(learned, adata):
    assert checks(learned)["n_factors"] == 7
    new = nsf.tl.project(learned, adata[:, 10:], progress=False, copy=True)
    assert list(checks(new).items())[:-1] == [("missing_genes", 10)]
    profiles = pd.DataFrame(adata.varm["true_loadings"], adata.var_names, list("ABCDEFG")).iloc[4:]
    nsf.tl.deconvolve(adata, profiles, n_extra=0, progress=False)
    assert checks(adata)["reference_genes"] == 4


@pytest.mark.parametrize("name", ["format_1", "release_0.2.0", "release_0.3.0"])
def test_a_released_fit_tells_whether_it_converged(name):
    adata = ad.read_h5ad(ROOT / "tests" / "data" / f"{name}.h5ad")
    check = "converged" if adata.uns["nsfh"]["converged"] else "not_converged"
    assert checks(adata, key="nsfh") == {check: len(adata.uns["nsfh"]["elbo"])}


def test_the_manual_has_every_check():
    manual = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    assert [check for check in CHECKS if f"`{check}`" not in manual] == []
