"""Which list of markers describes each factor or label, and whether that is more than chance."""

import numpy as np
from scipy.stats import hypergeom

from nsf._core.model.postprocess import correlations

_MOST_TOP = 50  # genes
_TRACE = 0.01  # of the top gene's evidence: a gene with less is none of the top genes
_LEADING, _LEADING_ALONE = 10, 3  # the first ranks, for a list and for a lone marker
_LEVEL = 0.01  # for all lists together
_LEAST_SCORE = 0.15  # with less, a list is enriched only among the lesser of the top genes


def match(evidence: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each list's score [K, T], whether it holds [K, T], and each column's top genes, with −1 for none, [n, K].

    `evidence` is of the measured genes [J, K], `members` [J, T] says which of them are in each list, and `sizes` count
    also the unmeasured ones. A list holds if it has more of the top genes than chance allows. One of a gene or two
    never could on a small panel, so it also holds if most of its genes lead.
    """
    top = np.argsort(-evidence, axis=0, kind="stable")[:_MOST_TOP]
    is_top = np.take_along_axis(evidence, top, 0) > _TRACE * evidence.max(0).clip(0)
    hits = np.cumsum(members[top] & is_top[..., None], axis=0)  # down to each rank, [n, K, T]
    is_hit, pvalues = np.diff(hits, axis=0, prepend=0) > 0, np.ones(hits.shape)
    ranks, _, lists = np.nonzero(is_hit)
    pvalues[is_hit] = hypergeom.sf(hits[is_hit] - 1, len(evidence), members.sum(0)[lists], ranks + 1)
    is_enriched = (pvalues.min(0) * len(sizes) < _LEVEL) & (hits[-1] >= np.clip(members.sum(0) / 2, 2, 3))
    leading = np.minimum(np.where(sizes > 1, _LEADING, _LEADING_ALONE), len(hits))
    leads = sizes / 2 < hits[leading - 1, :, np.arange(len(sizes))].T
    scores = correlations(np.sqrt(evidence.clip(0)), members)
    return scores, (is_enriched | leads) & (scores > _LEAST_SCORE), np.where(is_top, top, -1)
