"""Cells from plates do not set the size of their type, and large cells do."""

import anndata as ad
import numpy as np
import pytest
from helpers import said, with_reference

from nsf._adata.inputs import reference as reader

SLIDE, CLEAN = with_reference(side=6)
TYPES, RANKS = np.arange(300) % 5, np.arange(300) // 5


def read(reference, adata=SLIDE):
    return reader.read(reference, adata, "cell_type", None, 10, check_values=True).atlas


def sizes(atlas):
    return atlas.sums.sum(0) / np.bincount(atlas.types)


def deepened(is_deep, times):
    rng = np.random.default_rng(0)
    reads = rng.poisson(CLEAN.X.toarray() * times * rng.lognormal(0, 0.3, (300, 1)))
    return ad.AnnData(np.where(is_deep[:, None], reads, CLEAN.X.toarray()), CLEAN.obs.copy(), CLEAN.var)


@pytest.mark.parametrize(("n_plates", "times"), [(1, 300), (12, 300), (12, 20)])
def test_a_type_that_is_mostly_droplets_keeps_only_those(n_plates, times):
    is_plate = (TYPES < 2) & (n_plates > RANKS)
    reference = deepened(is_plate, times)
    np.testing.assert_array_equal(read(reference).cells.toarray(), CLEAN.X[~is_plate].toarray())
    assert said(read, reference).startswith(f"{2 * n_plates} of the reference's cells have the reads of plates.")


def test_a_type_that_is_mostly_plates_gets_the_size_of_its_droplets():
    atlas, clean = read(deepened(RANKS >= 10, 300)), read(CLEAN)
    np.testing.assert_allclose(sizes(atlas), sizes(read(CLEAN[RANKS < 10])), rtol=1e-5)
    np.testing.assert_allclose(atlas.profiles, clean.profiles, atol=0.005)


@pytest.mark.parametrize(("times", "assay"), [(300, "unknown"), (20, "Smart-seq2"), (20, "facs")])
def test_a_type_of_plates_alone_gets_the_usual_size(times, assay):
    reference, others = deepened(TYPES == 0, times), sizes(read(CLEAN))[1:]
    reference.obs["assay"] = np.where(TYPES == 0, assay, "10x 3' v3")
    np.testing.assert_allclose(sizes(read(reference)), [np.median(others), *others], rtol=1e-5)


@pytest.mark.parametrize(("is_deep", "times"), [(TYPES == 0, 30), (TYPES >= 0, 300), (RANKS < 20, 2)])
def test_large_cells_plates_alone_and_a_deeper_run_stay(is_deep, times):
    reference = deepened(is_deep, times)
    reference.obs["method"] = "FACS" if times == 300 else np.where(RANKS < 20, "FACS, 10x", "10x")
    np.testing.assert_array_equal(read(reference).cells.toarray(), reference.X)


@pytest.mark.parametrize("name", ["hypothalamus", "starmap", "heart", "pbmc"])
def test_real_cells_stay_and_plates_among_them_are_found(real, name):
    reference = real(f"reference_{name}")
    assert said(read, reference, reference) == ""
    is_plate = np.arange(reference.n_obs) % 5 == 0
    expected = read(reference[~is_plate], reference)
    reference = ad.AnnData(reference.to_df() * np.where(is_plate, 100, 1)[:, None], reference.obs)
    np.testing.assert_allclose(read(reference, reference).sums, expected.sums)
