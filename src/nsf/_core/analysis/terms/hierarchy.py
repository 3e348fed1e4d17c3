"""Over-representation among nested terms, after Alexa, Rahnenführer and Lengauer (2006).

A set of genes is an integer with one bit for each gene, so that the union of two large terms takes a microsecond.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsf._core.analysis.terms import enrichment

_ELIM_CUTOFF = 0.01  # as in Alexa et al.


@dataclass(frozen=True)
class Hierarchy:
    """The terms that are large enough to be tested. All terms above such a term are too."""

    genes: dict[str, int]  # the population, and each gene's bit
    ids: list[str]
    names: list[str]
    members: list[int]
    children: list[list[int]]
    heights: list[int]  # the longest way down to a leaf


def build(
    parents: Mapping[str, Collection[str]],
    names: Mapping[str, str],
    annotations: Mapping[str, Collection[str]],
    min_size: int,
) -> Hierarchy:
    """Let each gene rise from its own terms to all above them. In `parents`, a term comes before those above it."""
    members = dict.fromkeys(parents, 0)
    for bit, terms in enumerate(annotations.values()):
        for term in terms:
            members[term] |= 1 << bit
    for term, above in parents.items():
        for parent in above:
            members[parent] |= members[term]

    ids = [term for term in parents if members[term].bit_count() >= min_size]
    rows = {term: row for row, term in enumerate(ids)}
    children: list[list[int]] = [[] for _ in ids]
    heights = [0] * len(ids)
    for term, row in rows.items():
        for parent in parents[term]:
            children[rows[parent]].append(row)
            heights[rows[parent]] = max(heights[rows[parent]], heights[row] + 1)
    genes = {gene: bit for bit, gene in enumerate(annotations)}
    return Hierarchy(genes, ids, [names[term] for term in ids], [members[term] for term in ids], children, heights)


def test(top: Sequence[str], hierarchy: Hierarchy, algorithm: str, *, prune: bool) -> pd.DataFrame:
    """Fisher's one-sided exact test of each term, less what the algorithm takes out. Only "classic" is pruned."""
    ranks = {hierarchy.genes[gene]: rank for rank, gene in enumerate(top) if gene in hierarchy.genes}
    listed = sum(1 << bit for bit in ranks)
    hits = {row: shared for row, members in enumerate(hierarchy.members) if (shared := members & listed)}
    if algorithm == "weight01":
        removed = {
            row: _union([hierarchy.members[child] for child in hierarchy.children[row] if child in hits])
            for row in hits
        }
    elif algorithm == "elim":
        removed = _eliminated(hierarchy, hits, listed)
    else:
        removed = dict.fromkeys(hits, 0)

    counts = np.zeros((4, len(hierarchy.ids)), np.int64)  # a term with no top gene has p = 1, whatever is taken out
    counts[:, list(removed)] = _counts(hierarchy, listed, removed)
    genes: list[list[str]] = [[] for _ in hierarchy.ids]
    for row, shared in hits.items():
        genes[row] = [top[rank] for rank in sorted(ranks[bit] for bit in _bits(shared))]
    return enrichment.ranked(
        {"term": hierarchy.names, "id": hierarchy.ids}, genes, counts, prune and algorithm == "classic"
    )


def _eliminated(hierarchy: Hierarchy, rows: Collection[int], listed: int) -> dict[int, int]:
    """For each of these terms, the genes of the significant terms below it. Those of one height are tested at once."""
    levels: dict[int, list[int]] = {}
    for row in rows:
        levels.setdefault(hierarchy.heights[row], []).append(row)
    removed: dict[int, int] = {}
    handed_up: dict[int, int] = {}
    for _, level in sorted(levels.items()):
        own = {row: _union([handed_up.get(child, 0) for child in hierarchy.children[row]]) for row in level}
        for row, pvalue in zip(level, enrichment.pvalues(_counts(hierarchy, listed, own)), strict=True):
            handed_up[row] = hierarchy.members[row] if pvalue <= _ELIM_CUTOFF else own[row]
        removed |= own
    return removed


def _counts(hierarchy: Hierarchy, listed: int, removed: Mapping[int, int]) -> np.ndarray:
    """What `enrichment.pvalues` needs. The removed genes, which are all members, leave each of its four counts."""
    n_listed, counts = listed.bit_count(), []
    for row, genes in removed.items():
        members, n_gone, n_listed_gone = hierarchy.members[row], genes.bit_count(), (genes & listed).bit_count()
        both = (members & listed).bit_count() - n_listed_gone
        counts.append((both, members.bit_count() - n_gone, n_listed - n_listed_gone, len(hierarchy.genes) - n_gone))
    return np.array(counts, np.int64).reshape(-1, 4).T


def _union(sets: list[int]) -> int:
    union = 0
    for genes in sets:
        union |= genes
    return union


def _bits(genes: int) -> Iterator[int]:
    while genes:
        yield (bit := genes.bit_length() - 1)
        genes ^= 1 << bit
