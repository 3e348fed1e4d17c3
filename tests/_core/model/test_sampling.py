import anndata as ad
import numpy as np
from helpers import dataset, sample_of
from scipy.spatial import KDTree

from nsf._core.model.sampling import Size, evenly, patches


def scattered(n):
    rng = np.random.default_rng(0)
    return ad.AnnData(rng.poisson(2.0, (n, 6)).astype(np.float32), obsm={"spatial": rng.random((n, 2))})


def test_a_sample_is_bounded_and_made_of_patches_from_all_over():
    adata = scattered(40_000)
    sample = sample_of(dataset(adata), 4000, 10**9)
    places = adata.obsm["spatial"][sample.rows]
    assert 3900 < len(np.unique(sample.rows)) == len(places) <= 4000
    np.testing.assert_array_equal(sample.counts.toarray(), adata.X[sample.rows])
    assert KDTree(places).query(adata.obsm["spatial"])[0].max() < 0.25
    neighbors = KDTree(adata.obsm["spatial"]).query(places, 2)[1][:, 1]
    assert np.isin(neighbors, sample.rows).mean() > 0.8  # a random tenth would have 0.1
    assert np.median(np.linalg.norm(np.diff(places[sample.order], axis=0), axis=1)) < 0.02
    assert sample_of(dataset(adata), 4000, 10_000).counts.nnz < 10_500


def test_the_patches_do_not_depend_on_the_order_of_the_rows():
    adata = scattered(5000)
    first, second = (a.obs_names[sample_of(dataset(a), 1000, 10**9).rows] for a in (adata, adata[::-1].copy()))
    assert set(first) == set(second)


def test_staggered_patches_do_not_hit_similar_sections_at_the_same_places():
    data = dataset(ad.concat([scattered(5000)] * 4, label="section", index_unique="-"), library_key="section")
    middle, staggered = (
        len(set(patches(data, Size(20 * 96, np.inf), staggered=flag) % 5000)) for flag in (False, True)
    )
    assert middle == 5 * 96 and staggered > 3 * middle


def test_runs_follow_the_weights_and_none_comes_twice():
    weights = np.where(np.arange(1000) < 100, 9.0, 1.0)
    steps = evenly(1000, 10, 5, weights)
    assert len(set(steps)) == len(steps) == 50 and (steps < 100).sum() == 25
    assert list(evenly(10, 4, 2, np.eye(10)[3])) == [2, 3]
