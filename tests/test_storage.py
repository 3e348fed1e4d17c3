"""A fit is never lost, and never silently misaligned."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, fit, python, small, two_sections

import nsf
from nsf._adata.stored import FORMAT_VERSION
from nsf._core.methods.neighbors.solver import NeighborsSolver


def stored(version):
    """Fits by each model and method, and in `uns["expected"]` what they predicted when they were made."""
    return ad.read_h5ad(Path(__file__).parent / "data" / f"format_{version}.h5ad")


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


@pytest.mark.filterwarnings("ignore")
def test_written_fits_read_the_same_in_a_new_process(tmp_path):
    adata = two_sections(side=6, n_genes=12)
    adata.obs["section"] = adata.obs["section"].map({"a": "é/1", "b": "b"})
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


def test_a_newer_format_is_refused_by_name(fitted):
    fitted.uns["nsfh"]["format_version"] = 99
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        nsf.get.factors(fitted)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
@pytest.mark.parametrize("names", ["kept", "renamed", "repeated"])
def test_subsetting_and_reordering(fitted, names):
    rng = np.random.default_rng(0)
    rows, genes = rng.permutation(324)[:100], rng.permutation(120)[:50]
    whole, there = nsf.tl.predict(fitted).X, nsf.tl.predict(fitted, [[3.5, 4]]).X
    part = fitted[rows, genes].copy()
    if names != "kept":
        part.obs_names, part.var_names = ([f"n{i * (names == 'renamed')}" for i in range(n)] for n in part.shape)
    np.testing.assert_allclose(nsf.tl.predict(part).X, whole[rows][:, genes], rtol=1e-6)
    np.testing.assert_allclose(nsf.tl.predict(part, [[3.5, 4]]).X, there[:, genes], rtol=1e-6)
    np.testing.assert_allclose(nsf.get.factors(part), part.obsm["X_nsfh"])
    np.testing.assert_allclose(nsf.get.loadings(part), part.varm["nsfh_loadings"])


def test_genes_with_equal_loadings_are_told_apart_by_name_or_refused(adata):
    adata = fit(adata, 1)
    flipped = adata[:, ::-1].copy()
    np.testing.assert_allclose(nsf.tl.predict(flipped).X, nsf.tl.predict(adata).X[:, ::-1], rtol=1e-6)
    flipped = flipped[:, :50].copy()
    flipped.var_names = flipped.var_names.str.upper()
    with pytest.raises(ValueError, match="no longer applies"):
        nsf.tl.predict(flipped)


def test_foreign_rows_are_refused(fitted):
    joined = ad.concat([fitted, fit(small(rng=1))], index_unique="-", merge="first", uns_merge="first")
    with pytest.raises(ValueError, match=r"no longer applies.*324 observations"):
        nsf.get.factors(joined)


def test_the_key_is_needed_only_among_several(adata, fitted):
    with pytest.raises(KeyError, match=r"no fit.*nsf\.tl\.nsfh"):
        nsf.get.factors(adata)
    with pytest.raises(KeyError, match="'nsfh', 'fa'"):
        nsf.get.factors(fit(fitted, 2, "fa"))


def test_a_refit_leaves_nothing_stale():
    adata = fit(two_sections(), library_key="section", batch_key="section")
    nsf.tl.enrich(adata, {"set": adata.var_names[:30]})
    again, fresh = fit(adata, 3, "fa", key_added="nsfh"), fit(two_sections(), 3, "fa", key_added="nsfh")
    assert (set(again.varm), set(again.uns["nsfh"])) == (set(fresh.varm), set(fresh.uns["nsfh"]))


def fail_in_third_round(monkeypatch, error):
    advance = NeighborsSolver.advance

    def failing(solver):
        if len(solver.elbo) == 10:
            raise error
        advance(solver)

    monkeypatch.setattr(NeighborsSolver, "advance", failing)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_failed_fit_leaves_the_earlier_one(fitted, monkeypatch, error):
    before = nsf.get.factors(fitted)
    fail_in_third_round(monkeypatch, error)
    with pytest.raises(error):
        nsf.tl.nsfh(fitted, 3, progress=False)
    pd.testing.assert_frame_equal(nsf.get.factors(fitted), before)


def test_an_interrupted_fit_can_be_kept(adata, monkeypatch):
    fail_in_third_round(monkeypatch, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt, match="keep_interrupted"):
        nsf.tl.nsfh(adata, 7, progress=False)
    with pytest.raises(ValueError, match="not one of this object"):
        nsf.tl.keep_interrupted(adata.copy())
    with pytest.warns(UserWarning, match="not converged after 10"):
        nsf.tl.keep_interrupted(adata)
    assert not adata.uns["nsfh"]["converged"]
    assert np.isfinite(nsf.tl.predict(adata, [[1.5, 2.5]]).X).all()


@pytest.mark.parametrize("options", [{}, {"likelihood": "nb"}, {"model": "rsf"}])
def test_a_checkpoint_resumes_to_the_same_result(adata, monkeypatch, tmp_path, caplog, options):
    options = options | {"key_added": "nsfh"}
    monkeypatch.setattr("nsf._core.methods.checkpoint._SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr("nsf._core.methods.checkpoint._WORK_PER_SAVE", 0)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError):
        fail_in_third_round(patch, RuntimeError)
        fit(adata, checkpoint=tmp_path / "state", **options)
    assert_same_fit(fit(adata, checkpoint=tmp_path / "state", **options), fit(adata, **options), rtol=0)
    assert "Resuming from iteration 10" in caplog.text
    with pytest.raises(ValueError, match="not a checkpoint of a fit with these data"):
        fit(small(rng=1), checkpoint=tmp_path / "state", **options)
