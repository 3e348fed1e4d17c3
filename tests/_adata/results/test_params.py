"""An argument that was not set is no null element in a file."""

import anndata as ad
import pytest
from helpers import assert_same_fit, fit, null_elements, small

import nsf

UNSET = ("library_key", "batch_key", "length_scale", "size_factors")


def test_no_null_elements(adata, tmp_path):
    adata = fit(adata, size_factors=None)[::-1].copy()
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata.write_zarr(tmp_path / "a.zarr")
    assert null_elements(tmp_path / "a.h5ad") == []
    for again in (ad.read_h5ad(tmp_path / "a.h5ad"), ad.read_zarr(tmp_path / "a.zarr")):
        arguments = {name: again.uns["nsfh"]["params"][name] for name in UNSET}
        assert list(arguments.values()) == [""] * 4
    assert_same_fit(fit(small(), **arguments), adata[::-1], rtol=0)
    nsf.tl.project(again, small(), progress=False)
    with pytest.raises(KeyError, match="no batch effects"):
        nsf.get.batch_effects(again)


def test_an_older_fit_loses_its_null_elements_when_it_is_added_to(fitted, tmp_path):
    fitted.uns["nsfh"]["params"] = dict(fitted.uns["nsfh"]["params"]) | dict.fromkeys(UNSET[:3])
    nsf.tl.enrich(fitted, {"set": fitted.var_names[:30]})
    fitted.write_h5ad(tmp_path / "a.h5ad")
    assert null_elements(tmp_path / "a.h5ad") == []
