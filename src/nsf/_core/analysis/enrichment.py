"""Over-representation of gene sets among a factor's top genes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control, hypergeom

_EXPLAINED = 0.5


def test(top: Sequence[str], sets: Mapping[str, set[str]], n_genes: int, *, prune: bool) -> pd.DataFrame:
    """Fisher's one-sided exact test of each set, all within `n_genes` genes. Sets with no top gene are left out."""
    hits = [[gene for gene in top if gene in members] for members in sets.values()]
    both, sizes = np.array([len(genes) for genes in hits]), np.array([len(members) for members in sets.values()])
    distinct, inverse = np.unique([both, sizes], axis=1, return_inverse=True)
    pvalue = np.minimum(hypergeom.sf(distinct[0] - 1, n_genes, distinct[1], len(top)), 1)[inverse.ravel()]
    with np.errstate(divide="ignore", invalid="ignore"):
        odds_ratio = both * (n_genes - sizes - len(top) + both) / ((len(top) - both) * (sizes - both))
    columns = {"pvalue": pvalue, "padj": false_discovery_control(pvalue), "odds_ratio": odds_ratio, "genes": hits}
    table = pd.DataFrame({"term": list(sets)} | columns)[both > 0].sort_values(["pvalue", "term"])
    return table.iloc[_unexplained(list(table["genes"]))] if prune else table


def _unexplained(hits: list[list[str]]) -> list[int]:
    """From the best term down, keep a term unless a kept one holds more than half of its top genes."""
    kept: dict[int, set[str]] = {}
    for row, genes in enumerate(map(set, hits)):
        if all(len(genes & better) <= _EXPLAINED * len(genes) for better in kept.values()):
            kept[row] = genes
    return list(kept)
