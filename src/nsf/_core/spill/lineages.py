"""The factors in groups that one cell makes together. Spill can be seen only between such lineages."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import entr

from nsf._core.model.postprocess import correlations, normalized

# Two factors are `together` by how often they are in one cell, against in two neighbors. Spill gives up to 0.8.
_MOSTLY, _OFTEN = 0.9, 0.75
_SHARED, _FAR_MORE = 0.95, 0.3  # for a program: nearly 1, or so far above the usual where little spills
_HELD = 0.2  # of a factor's share in its own cells: spill leaves less of it in another's
_ALIKE = 0.05  # a correlation of genes: kin have over 0.09, and lineages compete for counts, so theirs is under 0
_RAREST = 0.05  # of the genes: a panel has at least so many that a given tissue does not make


class Mixing(NamedTuple):
    """Sums over cells of the counts of one factor (the row) times the share of another, all [L, L]."""

    within: np.ndarray  # in the same cell
    between: np.ndarray  # in its neighbors
    leading: np.ndarray  # in the same cell, weighted by the first's share, and with rows that sum to one

    @classmethod
    def of(cls, counts: np.ndarray, graph: sp.csr_array) -> Self:
        """From the counts of each factor [n, L], and weights of the neighbors that sum to one."""
        counts = counts.astype(np.float64) + 1e-12
        shares = normalized(counts, 1)
        between = counts.T @ (graph @ shares) + 1e-30
        return cls(counts.T @ shares, (between + between.T) / 2, normalized((counts * shares).T @ shares, 1))


def background(mixing: Mixing, profiles: np.ndarray) -> np.ndarray:
    """The factors that are spread over most genes and most kinds of cell, and give the genes that no cell makes.

    Probes bind off target and spots are misread, whatever the gene and the cell. `profiles` [J, L] sum to one.
    """
    shares = normalized(mixing.within.sum(1), 0)
    totals = profiles @ shares
    in_rarest = normalized(profiles[totals <= np.quantile(totals, _RAREST)].sum(0) * shares, 0)
    n_genes = np.exp(entr(profiles).sum(0))  # in effect
    is_flat = n_genes > max(len(profiles) / 4, 2 * np.quantile(n_genes, 0.5, method="lower"))
    is_everywhere = np.median(mixing.leading, axis=0) > shares / 4
    found = is_flat & is_everywhere & (in_rarest > 1.5 * shares)  # a slide may have several, of different parts
    return found & (in_rarest[found].sum() > 2 / 3)


def grouped(mixing: Mixing, profiles: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Whether each lineage has each of the `factors` of a mask, [G, L]. The two most akin are joined while any are.

    Two are akin if they are mostly together and the cells of one hold much of the other, as with a type and its
    programs. Or if they are often together and favor the same genes, as two kinds of neuron do.
    """
    sizes = mixing.within.sum(1)
    lead = (np.diag(mixing.within) / sizes) ** 2  # a program that is never much of a cell must not tie two lineages
    weights, relative = mixing.between * np.outer(lead, lead), mixing.leading / np.diag(mixing.leading)
    by_pair = mixing.within / mixing.between, np.maximum(relative, relative.T)
    by_gene = normalized(profiles * sizes, 1) * lead  # each gene counts alike

    members = np.eye(len(sizes))[factors]
    while len(members) > 1:
        together, held = (members @ (weights * each) @ members.T / (members @ weights @ members.T) for each in by_pair)
        alike = correlations(roots := np.sqrt(by_gene @ members.T), roots)
        are_akin = (together >= _MOSTLY) & (held >= _HELD) | (together >= _OFTEN) & (alike >= _ALIKE)
        if not (kinship := np.triu(are_akin * (together + np.maximum(held, alike)), 1)).any():
            break
        first, second = np.unravel_index(kinship.argmax(), kinship.shape)
        members[first] += members[second]
        members = np.delete(members, second, 0)
    return members > 0


def made(mixing: Mixing, members: np.ndarray) -> np.ndarray:
    """Whether each lineage makes each factor: its `members`, and programs that it shares, such as cell division.

    Its cells have about as much of those as their neighbors do, or far more than spill gives them of the others. They
    must also have plenty, since factors that never meet are as often in a cell as beside it.
    """
    between, is_other = members @ mixing.between, ~members & members.any(0)
    together = members @ mixing.within / between
    usual = np.quantile(together[is_other], 0.25, weights=between[is_other], method="inverted_cdf")
    is_plenty = normalized(members @ mixing.within, 1) > normalized(mixing.within.sum(1), 0) / 2
    return members | is_other & is_plenty & (together > min(_SHARED, usual + _FAR_MORE))
