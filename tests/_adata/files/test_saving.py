import shutil
import sys
from types import SimpleNamespace

import anndata as ad
import pytest
from helpers import null_elements, tiny

from nsf._adata.files import saving


def test_what_seurat_and_scanpy_leave_is_mended(tmp_path):
    adata, path = tiny(), tmp_path / "a.h5ad"
    adata.var["_index"], adata.var["index"], adata.uns["log1p"] = adata.var_names, 1, {"base": None}
    adata.raw = adata.copy()
    saving.prepare(adata, path)
    saving.write(adata, path)
    again = ad.read_h5ad(path)
    assert list(again.var["index_"]) == list(again.raw.var["index_"]) == list(adata.var_names)
    assert null_elements(path) == []


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_disk_that_fills_anywhere_in_the_file_leaves_the_old_one(fitted, tmp_path, monkeypatch):
    import resource

    def on_a_small_disk(adata, path):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        write_h5ad(adata, path)

    saving.write(fitted, path := tmp_path / "a.h5ad")
    before, write_h5ad = path.read_bytes(), ad.AnnData.write_h5ad
    monkeypatch.setattr(ad.AnnData, "write_h5ad", on_a_small_disk)
    for limit in range(1000, len(before), 15_000):  # noqa: B007
        with pytest.raises(OSError, match=r"a\.h5ad could not be written"):
            saving.write(fitted, path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_what_cannot_be_written_is_refused(adata, tmp_path, monkeypatch):
    adata.uns["tool"] = {"state": object()}
    with pytest.raises(ValueError, match=r"uns could not be written.*'state'"):
        saving.prepare(adata, tmp_path / "a.h5ad")
    adata.obs["mixed"] = [1, "x"] * 162
    with pytest.raises(ValueError, match=r"obs could not be written.*'mixed'"):
        saving.prepare(adata, tmp_path / "a.h5ad")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=adata.X.nbytes - 1))
    with pytest.raises(OSError, match="its disk has"):
        saving.prepare(adata, tmp_path / "a.h5ad")
