import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import assert_same_fit, dataset, deconvolved, first_is_quick, fit, said, two_sections

import nsf


@pytest.mark.parametrize("model", first_is_quick(["nsfh", "pnmf"]))
def test_overlapping_sections_are_kept_apart(model):
    adata = two_sections()
    assert "library_key='section'" in said(getattr(nsf.tl, model), adata.copy(), 1, progress=False)
    found, expected = fit(adata, model=model), fit(adata, model=model, library_key="section")
    assert_same_fit(found, expected, model, rtol=0)
    assert found.uns[model]["params"]["library_key"] == "section"
    assert found.uns[model]["factors"].equals(expected.uns[model]["factors"])
    adata.obsm["spatial"][324:] += 18
    adata.obs["cell_type"] = np.arange(adata.n_obs) % 3
    assert dataset(adata).n_sections == 1


def test_mefisto_refuses_them():
    with pytest.raises(ValueError, match="would blend these 2 sections"):
        fit(two_sections(side=6), 2, "mefisto")


def test_a_projection_and_a_deconvolution_keep_them_apart_too(fitted):
    new = nsf.tl.project(fitted, two_sections(), progress=False, copy=True)
    types = deconvolved(two_sections(), nsf.get.loadings(fitted, style="lda"))
    assert new.uns["nsfh"]["params"]["library_key"] == types.uns["deconvolve"]["params"]["library_key"] == "section"


def test_a_column_with_gaps_is_refused_by_its_name():
    with pytest.raises(ValueError, match=r"obs\['fov'\] is missing.*library_key"):
        dataset(stacked(2, fov=[1.0, np.nan]))


def stacked(n_pieces, layout="cells", shuffled=False, **obs):
    """Pieces of 100 points on one square. A column of `obs` has one value for each piece."""
    rng, grid = np.random.default_rng(0), np.tile(np.indices((10, 10)).reshape(2, -1).T, (n_pieces, 1))
    coords = {
        "cells": grid + rng.uniform(-0.2, 0.2, grid.shape),
        "same grid": grid * 1.0,
        "shifted grid": grid + np.repeat(rng.uniform(0, 1, (n_pieces, 2)), 100, axis=0),
        "random": rng.uniform(0, 10, grid.shape),
    }[layout]
    obs = pd.DataFrame({name: np.repeat(values, 100) for name, values in obs.items()}).rename(index=str)
    adata = AnnData(np.ones((len(grid), 2)), obs=obs, obsm={"spatial": coords})
    return adata[rng.permutation(len(grid))].copy() if shuffled else adata


@pytest.mark.parametrize("layout", ["cells", "same grid", "shifted grid", "random"])
@pytest.mark.parametrize("name", ["fov", "pos"])
@pytest.mark.parametrize("values", [["a", "b"], [b"a", b"b"], [7, 9], [1.0, 2.0], [True, False]])
def test_a_column_of_any_type(layout, name, values):
    assert f"library_key='{name}'" in said(dataset, stacked(2, layout, **{name: values}))


@pytest.mark.parametrize("layout", ["cells", "same grid"])
def test_geometry_alone_is_enough(layout):
    assert "library_key='pos'" in said(dataset, stacked(4, layout, shuffled=True, pos=range(4)))


def test_the_column_that_resolves_it_is_named():
    adata = stacked(4, batch=list("aabb"), sample=list("wxyz"))
    adata.obs["fov"] = adata.obs["sample"] + (adata.obsm["spatial"][:, 0] > 4.5).astype(str)
    assert "library_key='sample'" in said(dataset, adata)
    assert "library_key='sample'" in said(dataset, adata.copy(), library_key="batch")
    assert not said(dataset, adata, library_key="sample")


@pytest.mark.parametrize("given", [None, "section"])
def test_fields_of_view_that_are_numbered_anew_in_each_section(given):
    adata = stacked(6, section=list("aaabbb"), fov=[1, 2, 3] * 2)
    assert "library_key=['section', 'fov']" in said(dataset, adata, library_key=given)
    assert not said(dataset, adata, library_key=["section", "fov"])
    assert dataset(adata, library_key=("section", "fov")).n_sections == 6


def test_two_of_many_pieces():
    adata = stacked(30, fov=range(30))
    adata.obsm["spatial"][:, 0] += 10 * adata.obs["fov"].to_numpy()
    assert not said(dataset, adata)
    adata.obsm["spatial"][:100, 0] += 10
    assert "library_key='fov'" in said(dataset, adata)


@pytest.mark.parametrize("layout", ["cells", "same grid"])
@pytest.mark.parametrize(("jitter", "tilt"), [(0, 0), (0.03, 0), (0, 0.5)])
def test_serial_sections_are_one_volume(layout, jitter, tilt):
    adata = stacked(4, layout, section=range(4))
    flat = adata.obsm["spatial"]
    z = 0.1 * adata.obs["section"] + np.random.default_rng(0).uniform(-jitter, jitter, 400) + tilt * flat[:, 0]
    if not (jitter or tilt):
        adata.obs["batch"] = adata.obs["section"] % 2
    adata.obsm["spatial"] = np.column_stack([flat, z])
    assert not said(dataset, adata)
    adata.obsm["spatial"][:, 2] = np.arange(400) % 2 * 0.1
    assert "library_key='section'" in said(dataset, adata)


def test_repeated_names_are_the_last_clue():
    adata = stacked(2, unrelated=[0, 0])
    adata.obs.index = [str(row % 100) for row in range(200)]
    with pytest.raises(ValueError, match=r"names repeat.*library_key"):
        dataset(adata)


@pytest.mark.parametrize("layout", ["cells", "same grid"])
def test_labels_within_one_tissue_are_no_pieces(layout):
    adata = stacked(9, layout, fov=range(9))
    adata.obsm["spatial"] += 10 * np.column_stack(np.divmod(adata.obs["fov"], 3))
    x, y = adata.obsm["spatial"].round().astype(int).T
    random = np.random.default_rng(0).integers(3, size=900)
    adata.obs = adata.obs.assign(array_row=x, array_col=y, checkers=(x + y) % 2, donor=random, phase=random)
    for order in (np.argsort(x, kind="stable"), np.argsort(random)):
        assert not said(dataset, adata[order])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["visium_dlpfc", "slideseq_ovary", "xenium_brain", "merfish_hypothalamus", "osmfish_cortex"]
)
def test_real_sections_whole_and_in_fields_of_view(real, name):
    adata = real(name)
    adata.obs.columns = [f"c{number}" for number in range(adata.obs.shape[1])]  # so that no name excuses a column
    assert not said(dataset, adata)
    coords = adata.obsm["spatial"] - adata.obsm["spatial"].min(0)
    cells, local = np.divmod(coords, coords.max() / 3.9)
    adata.obs["fov"] = cells @ [4, 1]
    assert not said(dataset, adata)
    adata.obsm["spatial"] = local
    assert "library_key='fov'" in said(dataset, adata)


@pytest.mark.parametrize("name", ["capture_area", "genotype", "label"])
def test_geometry_outweighs_a_name(name):
    assert f"library_key='{name}'" in said(dataset, stacked(3, **{name: list("abc")}))


@pytest.mark.parametrize("name", ["mouse_celltype", "leiden_batch_corrected", "nUMI"])
def test_random_points_sorted_by_something_else(name):
    assert not said(dataset, stacked(3, "random", **{name: range(3)}))


def test_the_other_columns_of_fields_of_view_in_one_frame():
    adata = stacked(100, "random", fov=range(100))
    local = (10 * adata.obsm["spatial"][:, 0]).astype(int)
    adata.obs = adata.obs.assign(x_FOV_px=local, cell_ID=np.arange(10_000) % 20, number=np.arange(10_000) % 100)
    adata.obsm["spatial"] += 10 * np.column_stack(np.divmod(adata.obs["fov"], 10))
    assert not said(dataset, adata)


def test_sections_that_only_the_suffixes_of_the_names_tell_apart():
    adata = two_sections()
    del adata.obs["section"]
    with pytest.raises(ValueError, match=r"but for the parts 'a', 'b'.*library_key"):
        dataset(adata)
    adata.obsm["spatial"][324:] += 18
    assert not said(dataset, adata)


@pytest.mark.parametrize("name", ["genotype", "tissue_type", "slide_barcode"])
def test_shifted_grids_under_a_name_of_biology(name):
    adata = stacked(2, "same grid", **{name: ["WT", "KO"]})
    adata.obsm["spatial"][100:] += 0.4
    assert dataset(adata).n_sections == 2


@pytest.mark.parametrize("forms", [("A_bc{}", "B_bc{}"), ("bc{}-1_1", "bc{}-1_2"), ("bc{}", "bc{}-1")])
def test_other_ways_to_make_names_unique(forms):
    adata = stacked(2, "same grid", unrelated=[0, 0])
    adata.obs_names = [form.format(i) for form in forms for i in range(100)]
    with pytest.raises(ValueError, match="names repeat but for"):
        dataset(adata)
    adata.obsm["spatial"][100:] += 10
    assert dataset(adata).n_sections == 1
