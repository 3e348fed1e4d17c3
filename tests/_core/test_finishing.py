from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, small, spy

import nsf
from nsf._adata import results
from nsf._core import finishing, fitting
from nsf._core.model import dataset as datasets
from nsf._core.runtime import chunks


def with_gaps():
    """More empty spots in a row than a small chunk holds, an empty gene, and no ties between distances."""
    adata = small()
    adata.X[95:155], adata.X[::17], adata.X[:, 5] = 0, 0, 0
    adata.obsm["spatial"] = adata.obsm["spatial"] + np.random.default_rng(0).normal(0, 0.2, (adata.n_obs, 2))
    return adata


def outputs(adata):
    key, places = results.read(adata, None, None).key, adata.obsm["spatial"]
    known, new = nsf.tl.predict(adata[::-2]), nsf.tl.predict(adata, np.vstack([places[:70] + 0.3, places]))
    return [
        adata.obsm[f"X_{key}"],
        adata.obs[f"{key}_spatial_importance"],
        adata.uns[key]["factors"][["share", "morans_i"]],
        nsf.get.factors(adata[::-2], style="lda", stat="sd"),
        *(array for each in (known, new) for array in (each.X, each.obsm[f"X_{key}"], each.obsm[f"{key}_sd"])),
    ]


@pytest.mark.parametrize(("model", "make"), [("nsfh", small), ("nsfh", with_gaps), ("rsf", with_gaps)])
def test_all_that_follows_the_solver_is_the_same_by_chunks(model, make, monkeypatch):
    adata = make()
    adata.obsm["spatial"] = with_gaps().obsm["spatial"]
    calls = spy(monkeypatch, fitting, "summarize")
    plain = outputs(fit(adata, 5, model))
    monkeypatch.setattr(chunks, "ROWS", 50)
    monkeypatch.setattr(fitting, "factorize", lambda *_: fitting.summarize(*calls[0]))
    one, two = (outputs(fit(adata, 5, model, n_jobs=n_jobs)) for n_jobs in (1, 2))
    for expected, found, again in zip(plain, one, two, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
        np.testing.assert_array_equal(again, found)


@pytest.mark.parametrize("make", [small, with_gaps])
def test_a_fit_can_be_ordered_as_it_is_completed(make, monkeypatch):
    calls = spy(monkeypatch, fitting, "summarize")
    fit(make(), 5, n_spatial=4)
    whole, *_, solved = calls[0]
    rows, genes = whole.size_factors > 0, whole.totals.by_gene > 0
    order = finishing.Order(np.array([2, 0, 4, 3, 1]), 2)  # two lose their fields
    found, missing = finishing.completed(solved, whole, order), whole.size_factors == 0
    ordered = solved.reordered(*order)
    guess = ordered.at(whole.coords[missing], whole.sections[missing])
    for name in ("mean", "variance"):
        np.testing.assert_array_equal(getattr(found.posterior, name)[rows], getattr(ordered.posterior, name))
        np.testing.assert_allclose(getattr(found.posterior, name)[missing], getattr(guess, name), rtol=1e-6)
    np.testing.assert_array_equal(found.loadings[genes], ordered.loadings)


def test_setting_the_empty_aside_needs_no_new_totals_or_locations(monkeypatch):
    adata = with_gaps()
    adata.obs["batch"] = pd.Categorical(np.arange(adata.n_obs) % 2)
    whole = dataset(adata, size_factors="auto", batch_key="batch")
    part, fewer = whole.without_empty(), whole.select(np.arange(200), np.arange(100))
    expected, passes = replace(part).totals, spy(monkeypatch, datasets, "totals")
    for found, sums in zip(part.totals, expected, strict=True):
        np.testing.assert_array_equal(found, sums, strict=True)
    assert not passes and part.locations is whole.measured_locations
    assert fewer.totals.by_observation.sum() == adata.X[:200, :100].sum() and len(fewer.locations.points) == 200
