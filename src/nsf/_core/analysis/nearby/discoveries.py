"""The false discovery rate of tests that come in families."""

import numpy as np
from scipy.stats import false_discovery_control

_STRIKING = 1e-3  # a p-value that chance gives to hardly one gene of a panel
_WITH_NONE, _MOST_COUNTED = 0.5, 4  # so the family with most gets nine times the weight of one with none


def adjusted(pvalues: np.ndarray, families: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, with weights that favor a test if others of its family are striking.

    A test has no part in its own weight, which keeps the rate (Ignatiadis and Huber 2021).
    """
    is_striking = pvalues < _STRIKING
    beyond_chance = np.bincount(families, is_striking - _STRIKING)[families] - is_striking
    weights = _WITH_NONE + beyond_chance.clip(0, _MOST_COUNTED)
    return np.maximum(false_discovery_control(np.minimum(pvalues * weights.mean() / weights, 1)), pvalues)
