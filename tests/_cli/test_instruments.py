"""From what an instrument writes to the fit of its genes alone."""

import anndata as ad
import pytest
from helpers import assert_same_fit, fit, null_elements, plain
from instruments import cosmx, merscope, spatialdata_store, visium_hd, xenium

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
        main(["fit", str(folder), "-o", str(tmp_path / "a.h5ad"), "-n", "7", "-q", "--n-top-genes", "120", *flags]) == 0
    )
    assert_same_fit(ad.read_h5ad(tmp_path / "a.h5ad")[:, :120], expected, rtol=0)
    assert "nsf: warning" not in capsys.readouterr().err and null_elements(tmp_path / "a.h5ad") == []
    assert caplog.text.count("not genes") == (write in (xenium, merscope, cosmx))
