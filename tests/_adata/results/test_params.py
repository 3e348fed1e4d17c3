"""An argument that was not set is `None` in memory, and no null element in a file."""

import pickle

import anndata as ad
import numpy as np
import pytest
import yaml
from helpers import assert_same_fit, fit, null_elements, small

import nsf
from nsf._adata.results import params

UNSET = ("library_key", "batch_key", "length_scale", "size_factors")


def test_no_null_elements(adata, tmp_path):
    adata = fit(adata, size_factors=None)[::-1].copy()
    assert [adata.uns["nsfh"]["params"][name] for name in UNSET] == [None] * 4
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


@pytest.mark.parametrize(
    "passage",
    [
        lambda a: a.to_memory(copy=True),
        lambda a: pickle.loads(pickle.dumps(a)),
    ],
)
def test_nor_after_anndata_has_made_a_plain_copy(fitted, passage, tmp_path):
    adata = passage(fitted)
    adata.write_h5ad(tmp_path / "a.h5ad")
    assert "library_key" in adata.uns["nsfh"]["params"] and null_elements(tmp_path / "a.h5ad") == []
    assert b"nsf._adata" not in pickle.dumps(fitted)


def test_an_older_fit_loses_its_null_elements_when_it_is_added_to(fitted, tmp_path):
    fitted.uns["nsfh"]["params"] = dict(fitted.uns["nsfh"]["params"]) | dict.fromkeys(UNSET[:3])
    nsf.tl.enrich(fitted, {"set": fitted.var_names[:30]})
    fitted.write_h5ad(tmp_path / "a.h5ad")
    assert null_elements(tmp_path / "a.h5ad") == []


def test_without_anndatas_registry_the_file_is_the_same(adata, monkeypatch, tmp_path):
    monkeypatch.setattr(params, "_HAS_WRITER", False)
    adata = fit(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    assert type(adata.uns["nsfh"]["params"]) is dict and null_elements(tmp_path / "a.h5ad") == []
    assert np.isfinite(nsf.tl.predict(adata, [[1, 1]]).X).all()


@pytest.mark.parametrize("dump", [yaml.safe_dump, yaml.dump])
def test_yaml_gets_plain_values(fitted, learned, dump):
    for adata in (fitted, learned):
        loaded = yaml.safe_load(dump(adata.uns["nsfh"]["params"]))
        assert (loaded["model"], loaded["n_factors"], loaded["library_key"]) == ("nsfh", 7, None)
