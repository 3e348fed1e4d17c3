"""Which excess makes a proposal."""

import numpy as np
import pytest

from nsf._core.selection.proposals import _group, proposals
from nsf._core.selection.residuals import Pairs

FLAT = np.full((12, 1), 1000.0)


def markers(*groups, expected=100.0, is_free=None, counts=FLAT, dispersion=1.0):
    """Each group is its genes, and the ratio of their pairs to those expected in each half."""
    excess = np.zeros((2, 12, 12))
    for genes, ratios in groups:
        excess[:, *np.ix_(genes, genes)] = expected * (np.array(ratios) - 1)[:, None, None]
    pairs = Pairs(np.arange(12), excess, np.full_like(excess, expected), np.full(12, dispersion))
    return [
        list(proposal.markers)
        for proposal in proposals(pairs, np.ones(12, bool) if is_free is None else is_free, counts)
    ]


def test_each_group_is_one_proposal():
    assert markers(([1, 4, 5], (3, 3)), ([7, 9], (6, 6))) == [[7, 9], [1, 4, 5]]


@pytest.mark.parametrize(
    ("ratios", "expected"), [((9, 1), 100), ((1.4, 1.4), 1e6), ((50, 50), 0.1)], ids=["one half", "small", "few"]
)
def test_an_excess_must_be_in_both_halves_and_large_and_sure(ratios, expected):
    assert not markers(([1, 4, 5], ratios), expected=expected)


def test_a_gene_with_very_many_partners_keeps_some():
    links = np.zeros((200, 200))
    links[0, 1:] = links[1:, 0] = 5
    weights = _group(links)
    assert weights.argmax() == 0 and weights @ links @ weights > 0


def test_genes_that_are_taken_mark_nothing():
    assert markers(([1, 4, 5], (4, 4)), is_free=np.arange(12) != 4) == [[1, 5]]


def test_a_factor_is_not_grown_twice():
    own = 1 + 500 * np.isin(np.arange(12), [1, 4, 5])
    assert not markers(([1, 4, 5], (4, 4)), counts=np.column_stack([FLAT, own]))


@pytest.mark.parametrize(("dispersion", "expected"), [(1.5, []), (5, [[3]])])
def test_a_gene_alone_must_come_in_bursts(dispersion, expected):
    assert markers(([3], (10, 10)), expected=1000, dispersion=dispersion) == expected
