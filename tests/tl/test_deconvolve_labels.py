"""A label's confidence is a probability, and what no type explains is unknown."""

import anndata as ad
import numpy as np
import pytest
from helpers import deconvolved, on_a_grid, with_reference

GENES = np.arange(60)


def cells_of(profiles, n_known, depth=1.0):
    """Cells with all the profiles, a reference with the first ones, and each cell's profile."""
    rng, types = np.random.default_rng(0), np.arange(100 * n_known) % n_known
    kinds = rng.integers(len(profiles), size=1600)
    reference = ad.AnnData(rng.poisson(profiles[types]), {"cell_type": np.array(list("ABCDE"))[types]})
    return on_a_grid(depth * profiles[kinds]), reference, kinds


def markers(n_types):
    return 0.3 + 6.0 * (np.arange(n_types)[:, None] == GENES % 6)


def labels(adata):
    return adata.obs["deconvolve_label"].to_numpy(str), adata.obs["deconvolve_label_confidence"].to_numpy()


def test_a_relative_that_lacks_half_of_a_types_markers_is_unknown_with_no_extra_factor():
    relative = np.where(GENES % 12 == 0, 0.3, markers(1))
    adata, reference, kinds = cells_of(np.vstack([markers(4), relative]), 4)
    names, _ = labels(deconvolved(adata, reference))
    assert (names == np.array([*"ABCD", "unknown"])[kinds]).mean() > 0.97


def test_a_lone_cell_that_no_mixture_comes_near_is_unknown():
    adata, reference, _ = cells_of(markers(4), 4)
    adata.X[0] += 40 * (GENES % 6 == 5)
    names, confidence = labels(deconvolved(adata, reference))
    assert list(np.flatnonzero(names == "unknown")) == [0] and confidence[0] > 0.9


def test_faint_cells_are_not_unknown_and_are_no_surer_than_they_are_right():
    adata, reference = with_reference(n_cells=1, side=50)
    adata.X = np.random.default_rng(0).binomial(adata.X.astype(int), 0.1).astype(np.float32)
    (names, confidence), is_measured = labels(deconvolved(adata, reference)), adata.X.sum(1) > 0
    assert (names == "unknown").mean() < 0.01
    is_right = names == adata.obsm["truth"].idxmax(axis=1)
    for low, high in [(0, 0.6), (0.6, 0.85), (0.85, 1)]:
        among = is_measured & (confidence > low) & (confidence <= high)
        assert is_right[among].mean() > confidence[among].mean() - 0.07


@pytest.mark.slow
def test_real_cells_are_right_as_often_as_their_confidence_says(real):
    adata, reference = real("merfish_hypothalamus"), real("reference_hypothalamus")
    classes = adata.obs["cell_type"].astype(str).str.replace(r" \d+$", "", regex=True).to_numpy()
    names, confidence = labels(deconvolved(adata, reference))
    among = (np.abs(confidence - 0.9) < 0.05) & (classes != "Ambiguous") & (names != "unknown")
    assert among.sum() > 500 and (names == classes)[among].mean() == pytest.approx(0.9, abs=0.06)

    names, confidence = labels(deconvolved(adata, reference[reference.obs["cell_type"] != "Astrocyte"]))
    assert ((names != "unknown") & (confidence > 0.8))[classes == "Astrocyte"].mean() < 0.1


@pytest.mark.slow
def test_a_neighbors_counts_are_no_second_type():
    adata, reference, kinds = cells_of(markers(5), 5, depth=3)
    grid = adata.X.reshape(40, 40, -1)
    around = sum(np.roll(grid, step, axis) for step in (-1, 1) for axis in (0, 1)).reshape(adata.shape)
    adata.X = adata.X + np.random.default_rng(1).binomial(around.astype(int), 0.12).astype(np.float32)
    (names, confidence), (_, without) = (labels(deconvolved(adata, reference, spill=s)) for s in (True, False))
    assert (names == np.array(list("ABCDE"))[kinds]).all()
    assert np.mean(1 - confidence) < 0.6 * np.mean(1 - without)
