"""From what an instrument writes to the fit of its genes alone."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, fit, null_elements, plain, two_sections
from instruments import cosmx, merscope, spatialdata_store, visium_hd, write_10x, xenium

from nsf._cli import main

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def expected():
    return fit(plain())


@pytest.mark.parametrize("write", [xenium, visium_hd, merscope, cosmx, spatialdata_store])
def test_the_fit_is_that_of_the_genes(write, expected, tmp_path, capsys, caplog):
    (folder := tmp_path / "run").mkdir()
    flags = write(plain(), folder)
    capsys.readouterr()
    assert (
        main(
            [
                "fit",
                str(folder),
                "-o",
                str(tmp_path / "a.h5ad"),
                "-n",
                "7",
                "--n-spatial",
                "4",
                "-q",
                "--n-top-genes",
                "120",
                *flags,
            ]
        )
        == 0
    )
    assert_same_fit(ad.read_h5ad(tmp_path / "a.h5ad")[:, :120], expected, rtol=0)
    assert "nsf: warning" not in capsys.readouterr().err and null_elements(tmp_path / "a.h5ad") == []
    assert caplog.text.count("not genes") == (write in (xenium, merscope, cosmx))


def test_aggregated_capture_areas_are_fitted_as_sections(tmp_path, capsys):
    adata = two_sections()
    del adata.obs["size_factor"]
    adata.obs_names = adata.obs_names.str.replace("-a", "-1").str.replace("-b", "-2")
    write_10x(tmp_path / "filtered_feature_bc_matrix", adata.to_df().astype(int), ["Gene Expression"] * adata.n_vars)
    x, y = adata.obsm["spatial"].T
    pd.DataFrame(np.column_stack([np.ones(648), y, x, y, x]), adata.obs_names).to_csv(
        tmp_path / "aggr_tissue_positions.csv", header=False
    )
    assert main(["fit", str(tmp_path), "-o", str(tmp_path / "a.h5ad"), "-n", "7", "--n-spatial", "4", "-q"]) == 0
    assert_same_fit(ad.read_h5ad(tmp_path / "a.h5ad"), fit(adata, library_key="section"), rtol=0)
    assert "nsf: warning" not in capsys.readouterr().err
