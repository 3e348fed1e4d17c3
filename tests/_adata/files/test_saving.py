import shutil
from types import SimpleNamespace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import null_elements, tiny

from nsf._adata.files import saving


def test_odd_tables_are_mended_and_lose_nothing(tmp_path):
    adata, path = tiny(), tmp_path / "a.h5ad"
    adata.var = pd.DataFrame(np.arange(240).reshape(40, 6), adata.var_names, ["_index", "index", "a/b", "a", "", 3])
    adata.varm["table"] = adata.var.copy()
    adata.raw = adata.copy()
    adata.obs["mixed"], adata.obs["name"] = [1, "x", None] * 48, "other"
    adata.obs.index.name = "name"
    adata.uns["log1p"], adata.uns["deep"] = {"base": None}, {"table": pd.DataFrame({"_index": [1]})}
    unsound = saving.check(adata, path)
    assert "_index" in adata.var
    saving.write(adata, path, unsound)
    again = ad.read_h5ad(path)
    for var in (again.var, again.raw.var, again.raw.varm["table"]):
        assert list(var) == ["index_", "index", "a_b", "a", "unnamed", "3"]
        np.testing.assert_array_equal(var, np.arange(240).reshape(40, 6))
    assert list(again.obs["mixed"].iloc[:2]) == ["1", "x"] and again.obs["mixed"].isna().sum() == 48
    assert again.obs_names[0] == "spot_0" and null_elements(path) == []


def test_what_cannot_be_written_is_refused(adata, tmp_path, monkeypatch):
    adata.uns["tool"] = {"state": object()}
    with pytest.raises(ValueError, match=r"uns\['tool'\]\['state'\] could not be written"):
        saving.check(adata, tmp_path / "a.h5ad")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=adata.X.nbytes - 1))
    with pytest.raises(OSError, match="its disk has"):
        saving.check(adata, tmp_path / "a.h5ad")
