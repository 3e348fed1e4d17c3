import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize_scalar
from scipy.special import expit, xlogy
from scipy.stats import chi2

from nsf._core.analysis import neighborhoods, spatial_deviance
from nsf._core.counts.blocks import from_matrix
from nsf._core.space.geometry import locate


@pytest.fixture(scope="module")
def tissue():
    """Three sections, one of them tiny. Some observations repeat a location."""
    rng = np.random.default_rng(0)
    coords, sections = rng.random((400, 2)), np.repeat([0, 1, 2], [330, 65, 5])
    coords[:40] = coords[40:80]
    depths = rng.lognormal(0, 0.4, 400)
    waves = np.exp(np.sin(np.outer(coords[:, 0], [0, 3, 6, 12, 24, 6])) * [0, 0.3, 1, 1, 2, 2])
    counts = rng.poisson(depths[:, None] * (1 + sections[:, None]) * waves * [3, 3, 3, 3, 3, 0.05])
    return counts, depths, sections, locate(coords, sections, 3)


def matrix(scale):
    """Who is in whose neighborhood, [U, U]."""
    inside = (scale.near[:, :, None] == scale.near[:, 0]).any(1)
    itself = scale.near[:, :1] == scale.near[:, 0] if scale.is_hollow else np.eye(len(inside), dtype=bool)
    return (inside & ~itself & scale.valid[:, None]).astype(float)


def deviance(y, mean):
    return 2 * (xlogy(y, y) - xlogy(y, mean) - y + mean).sum()


def by_dense_algebra(y, depths, sections, locations, spills):
    scales = neighborhoods.scales(locations, spills=spills)
    at, gains, evidence, flat = locations.of_observation, [], [], []
    for depth in depths, np.ones(len(y)):
        mean = depth * (np.bincount(sections, y) / np.bincount(sections, depth))[sections]
        flat.append(deviance(y, mean))
        best = flat[-1]
        for scale in scales:
            others = matrix(scale)[np.ix_(at, at)]
            ratio = np.divide(others @ y, others @ mean, out=np.ones(len(y)), where=others @ mean > 0)
            loss = lambda w, mean=mean, ratio=ratio: deviance(y, mean * (1 - w + w * ratio))  # noqa: E731
            best = min(best, minimize_scalar(loss, bounds=(0, 0.999)).fun)
        gains.append(flat[-1] - best)
        evidence.append(gains[-1] / ((np.bincount(at, y - mean) ** 2).sum() / y.sum()))
    score = min(gains) / flat[0] * expit((min(evidence) - 20) / 2) * expit(((y > 0).sum() - 10) / 2)
    return score, min(len(scales) * chi2.sf(min(evidence) / 2, 1) / 2, 1)


@pytest.mark.parametrize(("at_once", "spills"), [(500, False), (2**25, False), (2**25, True)])
def test_scores_equal_dense_algebra(tissue, monkeypatch, at_once, spills):
    counts, depths, sections, locations = tissue
    monkeypatch.setattr(spatial_deviance, "_NONZEROS_AT_ONCE", at_once)
    blocks = from_matrix(sp.csr_array(counts))
    found = spatial_deviance.explained(blocks, (counts > 0).sum(0), depths, locations, spills=spills)
    scores, pvalues = np.transpose([by_dense_algebra(y, depths, sections, locations, spills) for y in counts.T])
    np.testing.assert_allclose(found[0], scores, rtol=1e-3, atol=1e-8)
    np.testing.assert_allclose(np.log(found[1]), np.log(pvalues), rtol=1e-3)
    assert found[0, 0] < 1e-4 and found[0, 2 : 3 if spills else 5].min() > 0.2


def test_neighborhoods_widen_and_stay_in_their_section(tissue):
    locations = tissue[-1]
    section = np.repeat(np.arange(3), np.diff(locations.edges))
    members = [matrix(scale) for scale in neighborhoods.scales(locations)]
    assert not any(each[section[:, None] != section].any() or each[section == 2].any() for each in members)
    np.testing.assert_allclose([each[section == 0].sum(1).mean() for each in members], [8, 35, 143], rtol=0.15)
    distances = np.linalg.norm(locations.points[:, None] - locations.points, axis=2)
    distances[section[:, None] != section] = np.inf
    assert np.take_along_axis(members[0], distances.argsort(1)[:, 1:9], 1)[section < 2].all()


def test_hollow_neighborhoods_have_hardly_a_cell_within_the_reach_of_spill():
    locations = locate(np.random.default_rng(0).random((1500, 2)), np.zeros(1500, int), 1)
    nearest = np.linalg.norm(locations.points[:, None] - locations.points, axis=2).argsort(1)[:, 1:9]
    members = [matrix(scale) for scale in neighborhoods.scales(locations, spills=True)]
    assert len(members) == 4
    assert max(np.take_along_axis(each, nearest, 1).mean() for each in members) < 0.01
