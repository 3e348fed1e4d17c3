import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import from_block
from nsf._core.model.dataset import Dataset
from nsf._core.model.postprocess import normalized
from nsf._core.reference import platform


def test_effects_an_ambient_share_and_an_extra_profile_are_recovered():
    rng, codes = np.random.default_rng(0), np.zeros(600, np.int32)
    profiles = normalized(0.03 + (np.arange(40)[:, None] % 4 == np.arange(4)), 0)
    true = normalized(profiles * rng.lognormal(0, 0.8, (40, 1)), 0)
    true[0] = true[0].mean()
    counts = rng.poisson(1000 * np.eye(4)[rng.integers(4, size=600)] @ true.T)
    data = Dataset(from_block(sp.csr_array(counts)), np.ones(600), None, codes, codes)
    found = platform.fitted(
        data, np.hsplit(profiles[:, :3], 3), true[:, 3:] * rng.lognormal(0, 0.2, (40, 1))
    ).genes.loadings
    assert np.abs(normalized(profiles, 0) - normalized(true, 0)).sum(0).min() > 0.3
    assert np.abs(normalized(found, 0) - normalized(true, 0)).sum(0).max() < 0.08
