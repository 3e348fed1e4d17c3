"""A stored fit opens whole."""

from dataclasses import fields, make_dataclass
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import released
from helpers import fit, python, two_sections

import nsf
from nsf._adata.results.stored import FORMAT, FORMAT_VERSION, dump, load


def stored(version):
    """Fits by each model and method, and in `uns["expected"]` what they predicted when they were made."""
    return ad.read_h5ad(Path(__file__).parents[2] / "data" / f"format_{version}.h5ad")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_opens_whole(version):
    adata = stored(version)
    for key, expected in adata.uns["expected"].items():
        assert adata.uns[key]["format_version"] == version
        section = "b" if adata.uns[key]["params"]["library_key"] else None
        there = nsf.tl.predict(adata, adata.obsm["spatial"][:5] + 0.4, library_id=section, key=key)
        np.testing.assert_allclose(there.X, expected["there"], rtol=1e-3)
        np.testing.assert_allclose(there.obsm[f"{key}_sd"], expected["sd"], rtol=1e-3)
        np.testing.assert_allclose(nsf.tl.predict(adata[::-1], key=key).X[::-1], expected["here"], rtol=1e-5)
        assert len(nsf.get.summary(adata, key=key)) == 2


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.warns("has not converged")
def test_written_fits_read_the_same_in_a_new_process(tmp_path):
    adata = two_sections(side=6, n_genes=12)
    adata.obs["section"] = adata.obs["section"].map({"a": "é/1", "b": "b"})
    adata.obsm["spatial"][36:] += 6
    brief = nsf.methods.Inducing(n_points=9, max_iter=10)
    for model, options in {"nsfh": {}, "nsf": {"method": brief}, "pnmf": {"likelihood": "nb"}, "rsf": {}}.items():
        adata = fit(adata, 2, model, library_key="section", batch_key="section", **options)
    adata = fit(fit(adata, 2, "fa"), 2, "mefisto", max_iter=5)
    nsf.tl.enrich(adata, {"set": adata.var_names[:6]}, key="nsfh")
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata.write_zarr(tmp_path / "a.zarr")
    report = """
def report(adata):
    for key in ("nsfh", "nsf", "pnmf", "rsf", "fa", "mefisto"):
        section = "é/1" if adata.uns[key]["params"]["library_key"] else None
        yield nsf.tl.predict(adata, key=key).X.tolist()
        yield nsf.tl.predict(adata, [[1.5, 2.5]], library_id=section, key=key).X.tolist()
        yield nsf.get.summary(adata, key=key).to_csv()
        yield nsf.pl.factors(adata, 1, key=key, show=False)[0].collections[0].get_array().tolist()
"""
    scope = {"nsf": nsf}
    exec(report, scope)
    reading = "for a in ad.read_h5ad('a.h5ad'), ad.read_zarr('a.zarr'): print(list(report(a)))"
    code = f"import sys, nsf, anndata as ad\n{report}\n{reading}\nassert 'tensorflow' not in sys.modules"
    assert python(code, cwd=tmp_path).stdout.splitlines() == [str(list(scope["report"](adata)))] * 2


@pytest.mark.parametrize("path", sorted(released.FOLDER.glob("release_*.h5ad")), ids=lambda path: path.stem)
def test_a_released_fit_gives_the_answers_that_it_gave_also_after_a_tool_has_migrated_it(path, tmp_path):
    adata = ad.read_h5ad(path)
    for _ in range(2):
        for name, now in released.answers(adata).items():
            if isinstance(then := adata.uns["expected"][name], pd.DataFrame):
                loosely = dict.fromkeys(["dtype", "index_type", "column_type", "names", "categorical"], False)
                pd.testing.assert_frame_equal(now[then.columns], then, **{f"check_{k}": v for k, v in loosely.items()})
            else:
                np.testing.assert_allclose(now, then, rtol=1e-3)
        nsf.tl.extend(adata)
        adata.write_h5ad(tmp_path / "a.h5ad")
        adata = ad.read_h5ad(tmp_path / "a.h5ad")
        assert adata.uns["nsfh"]["format_version"] == FORMAT_VERSION
    assert nsf.pl.domains(adata, show=False)


def test_the_installed_release_has_a_stored_fit():
    assert released.fit_path(nsf.__version__).exists() or "dev" in nsf.__version__


def test_a_newer_format_is_refused_by_name(fitted):
    fitted.uns["nsfh"]["format_version"] = 99
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        nsf.get.factors(fitted)


@pytest.mark.slow
@pytest.mark.warns("has not converged", sometimes=True)
def test_the_first_releases_fits_are_still_drawn_and_projected():
    adata = stored(1)
    for key in adata.uns["expected"]:
        assert "spatial_share" not in adata.uns[key]["factors"]
        for plot in (nsf.pl.factors, nsf.pl.composite, nsf.pl.loadings, nsf.pl.spatial_importance):
            assert plot(adata, key=key, show=False)
    assert nsf.get.summary(adata, key="nsfh")["spatial_share"].isna().all()
    nsf.tl.domains(adata, 2, scale=0, across_batches=False, key="nsfh")  # which stores it in the current format
    new = nsf.tl.project(adata, stored(1), key="nsfh", progress=False, copy=True)
    assert new.uns["nsfh"]["factors"]["spatial"].equals(adata.uns["nsfh"]["factors"]["spatial"])


def test_a_learned_fit_is_stored_in_the_same_format(learned, fitted, tmp_path):
    def names(entry):
        return {name: names(value) for name, value in entry.items()} if isinstance(entry, dict) else None

    learned.write_h5ad(tmp_path / "a.h5ad")
    again = ad.read_h5ad(tmp_path / "a.h5ad")
    assert names(again.uns["nsfh"]["model"]) == names(fitted.uns["nsfh"]["model"])
    assert set(again.uns["nsfh"]["model"]["fit"]) == set(stored(FORMAT_VERSION).uns["nsfh"]["model"]["fit"])
    assert nsf.get.summary(again).to_csv() == nsf.get.summary(learned).to_csv()
    np.testing.assert_array_equal(*(nsf.tl.predict(a, [[1.5, 2.5]]).X for a in (again, learned)))


def test_the_format_does_not_follow_the_names_of_classes(monkeypatch):
    renamed = make_dataclass("Renamed", ["origins", "unit"])
    monkeypatch.setitem(FORMAT, "Frame", (renamed, FORMAT["Frame"][1]))
    assert dump(renamed(0, 1)) == {"type": "Frame", "origins": 0, "unit": 1}
    assert isinstance(load(stored(1).uns["nsfh"], "nsfh").fit.field.frame, renamed)


def test_the_format_leaves_out_no_field_by_accident():
    missing = {
        field.name for kind, entries in FORMAT.values() for field in fields(kind) if field.name not in entries.split()
    }
    assert missing == {"evidence"}
