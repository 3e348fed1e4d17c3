import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from nsf._core.analysis import mixtures


@pytest.fixture
def blobs():
    """Three long, parallel clouds of unequal size, and their labels."""
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 900, p=[0.5, 0.3, 0.2])
    values = rng.normal(size=(900, 2)) @ [[1.6, 1.6], [0.4, -0.4]] + np.array([[0, 0], [2.5, -2], [-2, 2.5]])[labels]
    return values - values.mean(0), labels


def test_probabilities_are_those_of_gaussians_with_a_pooled_covariance(blobs):
    values, labels = blobs
    means = np.array([values[labels == label].mean(0) for label in range(3)])
    covariance = np.cov((values - means[labels]).T, bias=True) + 0.004 * values.var(0).sum() * np.eye(2)
    densities = np.column_stack([multivariate_normal(mean, covariance).logpdf(values) for mean in means])
    found = mixtures.Gaussians.of(values, mixtures.one_hot(labels, 3)).members(values)
    np.testing.assert_allclose(found, softmax(densities + np.log(np.bincount(labels)), axis=1), atol=1e-8)


def test_the_mixture_is_scikit_learns_where_k_means_fails(blobs):
    values, labels = blobs
    found = mixtures.mixture(values, 3, 0).members(values).argmax(1)
    reference = GaussianMixture(3, covariance_type="tied", tol=1e-6, n_init=3, random_state=0).fit_predict(values)
    assert adjusted_rand_score(found, reference) > 0.98
    assert adjusted_rand_score(KMeans(3, n_init=3, random_state=0).fit_predict(values), labels) < 0.9


def test_k_means_is_scikit_learns(blobs):
    values, _ = blobs
    reference = KMeans(4, init=values[:4], n_init=1, tol=0).fit(values).cluster_centers_
    np.testing.assert_allclose(mixtures.k_means(values, values[:4]), reference)


def test_a_center_without_rows_stays(blobs):
    centers = mixtures.k_means(blobs[0], np.array([[1.0, 1], [99, 99]]))
    np.testing.assert_allclose(centers, [[0, 0], [99, 99]], atol=1e-12)


def test_one_more_center_goes_to_the_longest_class():
    values = np.repeat([[0.0, 0], [0, 1], [20, 0], [20, 6]], 5, axis=0)
    centers = mixtures.with_one_more(values, np.array([[0, 0.5], [20, 3]]))
    assert sorted(centers.tolist()) == [[0, 0.5], [20, 0], [20, 6]]
