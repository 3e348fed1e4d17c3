"""Over-representation of gene sets among a factor's top genes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control, hypergeom


def test(top: Sequence[str], sets: Mapping[str, set[str]], n_genes: int, *, prune: bool) -> pd.DataFrame:
    """Fisher's one-sided exact test of each set, all within `n_genes` genes. Sets with no top gene are left out."""
    hits = [[gene for gene in top if gene in members] for members in sets.values()]
    both, sizes = np.array([len(genes) for genes in hits]), np.array([len(members) for members in sets.values()])
    return ranked({"term": list(sets)}, hits, np.array(np.broadcast_arrays(both, sizes, len(top), n_genes)), prune)


def pvalues(counts: np.ndarray) -> np.ndarray:
    """Fisher's one-sided exact test. The rows of `counts` are a set's top genes, its genes, all top genes, and all."""
    pvalue, has_hits = np.ones(counts.shape[1]), counts[0] > 0
    (both, sizes, n_top, n_genes), inverse = np.unique(counts[:, has_hits], axis=1, return_inverse=True)
    pvalue[has_hits] = np.minimum(hypergeom.sf(both - 1, n_genes, sizes, n_top), 1)[inverse.ravel()]
    return pvalue


def ranked(labels: dict[str, list[str]], hits: list[list[str]], counts: np.ndarray, prune: bool) -> pd.DataFrame:
    """The sets that have `hits`, best first. The labels break ties."""
    pvalue, (both, sizes, n_top, n_genes) = pvalues(counts), counts
    with np.errstate(divide="ignore", invalid="ignore"):
        odds_ratio = both * (n_genes - sizes - n_top + both) / ((n_top - both) * (sizes - both))
    columns = {"pvalue": pvalue, "padj": false_discovery_control(pvalue), "odds_ratio": odds_ratio, "genes": hits}
    table = pd.DataFrame(labels | columns)[list(map(bool, hits))].sort_values(["pvalue", *labels])
    return table.iloc[_unexplained(list(table["genes"]))] if prune else table


def _unexplained(hits: list[list[str]]) -> list[int]:
    """From the best term down, keep a term unless a kept one holds more than half of its top genes."""
    kept: dict[int, set[str]] = {}
    for row, genes in enumerate(map(set, hits)):
        if all(len(genes & better) <= len(genes) / 2 for better in kept.values()):
            kept[row] = genes
    return list(kept)
