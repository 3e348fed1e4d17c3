"""Ordinary input gives the result of clean input."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import assert_same_fit, fit, matched, small

import nsf


def with_repeats_and_stored_zeros(x):
    doubled = sp.csr_matrix(np.hstack([x // 2, x - x // 2]) + 1)
    return sp.csr_matrix((doubled.data - 1, doubled.indices % x.shape[1], doubled.indptr), shape=x.shape)


@pytest.mark.parametrize(
    "convert",
    [
        *(sp.csr_matrix, sp.csc_matrix, sp.csr_array, sp.csc_array, np.asfortranarray, with_repeats_and_stored_zeros),
        *(lambda x, t=t: x.astype(t) for t in (np.uint8, np.int64, np.uint64, np.float16, np.float64, np.longdouble)),
        lambda x: sp.csr_matrix(x.astype(np.int8)),
    ],
)
def test_containers_and_types(adata, fitted, convert):
    adata.X = convert(adata.X)
    stored = getattr(adata.X, "nnz", None)
    assert_same_fit(fit(adata), fitted, rtol=0)
    assert getattr(adata.X, "nnz", None) == stored


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("view", [False, True])
def test_backed_files(adata, fitted, convert, view, tmp_path):
    adata.X = convert(adata.X)
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    backed = backed[:] if view else backed
    nsf.tl.nsfh(backed, 7, progress=False)
    assert_same_fit(backed, fitted, rtol=0)
    assert view or backed.isbacked


def test_a_view_leaves_its_parent(adata):
    view = adata[10:]
    nsf.tl.nsfh(view, 7, progress=False)
    assert_same_fit(view, fit(adata[10:].copy()), rtol=0)
    assert not adata.uns and "X_nsfh" not in adata.obsm


@pytest.mark.parametrize("place", ["layer", "raw", "both"])
def test_finds_the_counts_beside_normalized_data(adata, place, caplog):
    del adata.obs["size_factor"]
    clean = fit(adata[:, :9:-1].copy())
    if place != "raw":
        adata.layers["umi"] = adata.X.copy()
    if place != "layer":
        adata.raw = adata.copy()
    adata = adata[:, :9:-1].copy()
    adata.X = np.log1p(adata.X) - 1
    assert_same_fit(fit(adata), clean, rtol=0)
    assert ("adata.raw" if place == "raw" else "adata.layers['umi']") in caplog.text


@pytest.mark.parametrize(
    ("convert", "unit"),
    [
        (lambda c: c.astype(np.uint8), 1),
        (lambda c: c * 137.3 + [1e7, -5e6], 137.3),
        (lambda c: c * 1e-9, 1e-9),
        (lambda c: (c * 0.1 + 7).astype(np.float32), 0.1),
        (lambda c: pd.DataFrame(c, index=small().obs_names).astype("Int64"), 1),
    ],
)
def test_coordinates_in_any_unit(adata, fitted, convert, unit):
    adata.obsm["spatial"] = convert(adata.obsm["spatial"])
    adata = fit(adata)
    assert_same_fit(adata, fitted, rtol=0)
    scales = [each.uns["nsfh"]["factors"]["length_scale"] for each in (adata, fitted)]
    np.testing.assert_allclose(scales[0], unit * scales[1], rtol=1e-4)


@pytest.mark.parametrize(
    "convert",
    [
        lambda c: c @ [[1], [18]],
        lambda c: np.column_stack([c, np.zeros(len(c))]),
        lambda c: np.column_stack([c, c[:, 0] % 3]),
        lambda c: c + 1e6 * (c[:, :1] > 8),
        lambda c: np.vstack([[1e12, 1e12], c[1:]]),
    ],
    ids=["line", "flat", "3d", "pieces", "outlier"],
)
def test_layouts(adata, convert):
    adata.obsm["spatial"] = convert(adata.obsm["spatial"])
    adata = fit(adata)
    r, partners = matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])
    assert r.min() > 0.98
    assert set(partners[:4]) == {0, 1, 2, 3}
    assert np.isfinite(nsf.tl.predict(adata, adata.obsm["spatial"] + 0.3).X).all()
    nsf.pl.factors(adata, 1, return_fig=True).canvas.draw()


def test_cells_at_one_location_share_only_their_spatial_factors():
    adata = small(side=36)
    adata.obsm["spatial"] //= 2
    adata = fit(adata)
    distinct = pd.DataFrame(adata.obsm["X_nsfh"]).groupby(list(adata.obsm["spatial"].T)).nunique()
    assert (distinct.iloc[:, :4] == 1).all(axis=None) and (distinct.iloc[:, 4:] > 1).all(axis=None)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() > 0.98


@pytest.mark.parametrize("model", ["nsfh", "rsf"])
@pytest.mark.parametrize("prepare", [False, True])
def test_empty_spots_and_genes_change_nothing_for_the_others(adata, model, prepare):
    del adata.obs["size_factor"]
    spots, genes = np.arange(adata.n_obs) % 50 > 0, np.arange(adata.n_vars) % 50 > 0
    clean = fit(adata[spots, genes].copy(), 5, model)
    adata.X[~spots], adata.X[:, ~genes] = 0, 0
    if prepare:
        nsf.pp.size_factors(adata)
    adata = fit(adata, 5, model)
    predicted = nsf.tl.predict(adata).X
    np.testing.assert_allclose(predicted[spots][:, genes], nsf.tl.predict(clean).X, rtol=1e-5)
    assert np.isfinite(predicted).all() and not predicted[:, ~genes].any()
    assert np.isfinite(adata.obs[f"{model}_spatial_importance"]).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{}, {"likelihood": "nb"}, {"model": "rsf"}, {"size_factors": None}])
def test_extreme_counts(adata, options):
    del adata.obs["size_factor"]
    adata.X[3, 5], adata.X[:, 7], adata.X[9] = 1e12, 1e8, adata.X[9] * 1e6
    predicted = nsf.tl.predict(fit(adata, **options))
    assert np.isfinite(predicted.X).all() and all(np.isfinite(values).all() for values in predicted.obsm.values())


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_repeated_gene_names(adata, fitted):
    adata.var_names = [f"g{j // 2}" for j in range(adata.n_vars)]
    adata = fit(adata)
    assert_same_fit(adata, fitted, rtol=0)
    np.testing.assert_array_equal(
        nsf.tl.predict(adata, genes="g1").X, nsf.tl.predict(fitted, genes=["gene_2", "gene_3"]).X
    )


def test_default_genes(adata):
    def n_fitted():
        return fit(adata, 3).var["nsfh_spatial_importance"].count()

    adata.var["highly_variable"] = np.arange(120) < 50
    assert n_fitted() == 50
    nsf.pp.highly_deviant_genes(adata, n_top_genes=30)
    assert n_fitted() == 30
    adata = small(side=6, n_genes=2100)
    assert n_fitted() == 2000


def test_a_series_is_matched_by_name(adata):
    depths = pd.Series(np.linspace(0.5, 2, adata.n_obs), adata.obs_names)
    assert_same_fit(fit(adata, size_factors=depths[::-1]), fit(adata, size_factors=depths.to_numpy()), rtol=0)


def test_spatialdata_table_with_centroids(adata, fitted, tmp_path):
    import spatialdata as sd

    circles = sd.models.ShapesModel.parse(adata.obsm.pop("spatial")[::-1], geometry=0, radius=0.5)
    adata.obs["region"], adata.obs["id"] = pd.Categorical(["spots"] * adata.n_obs), np.arange(adata.n_obs)[::-1]
    table = sd.models.TableModel.parse(adata, region="spots", region_key="region", instance_key="id")
    data = sd.SpatialData(shapes={"spots": circles}, tables={"counts": table, "other": ad.AnnData(np.ones((2, 2)))})
    with pytest.raises(KeyError, match="'counts', 'other'"):
        nsf.tl.nsfh(data)
    nsf.tl.nsfh(data, 7, table_key="counts", progress=False)
    assert_same_fit(data["counts"], fitted, rtol=0)
    data.write(tmp_path / "data.zarr")
    again = sd.read_zarr(tmp_path / "data.zarr")
    pd.testing.assert_frame_equal(nsf.get.factors(again, table_key="counts"), nsf.get.factors(data, table_key="counts"))
