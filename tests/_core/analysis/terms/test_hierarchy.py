from functools import cache
from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control, fisher_exact

from nsf._core.analysis.terms import hierarchy

ALGORITHMS = ["classic", "elim", "weight01"]


def run(parents, annotations, top, algorithm, min_size=1, prune=False):
    graph = hierarchy.build(parents, {term: f"name of {term}" for term in parents}, annotations, min_size)
    return hierarchy.test(top, graph, algorithm, prune=prune).set_index("id")


def by_the_definition(parents, annotations, top, algorithm, min_size):
    """With plain sets and recursion, one term at a time."""

    @cache
    def below(term):
        return {each for child in parents if term in parents[child] for each in {child} | below(child)}

    genes = {term: {g for g, own in annotations.items() if own & (below(term) | {term})} for term in parents}
    tested, listed = [term for term in parents if len(genes[term]) >= min_size], set(top) & set(annotations)

    @cache
    def fisher(term):
        sources = []
        if algorithm == "weight01":
            sources = [child for child in tested if term in parents[child] and genes[child] & listed]
        if algorithm == "elim":
            sources = [each for each in below(term) if each in tested and fisher(each)[1] <= 0.01]
        left = set(annotations).difference(*(genes[each] for each in sources))
        table = [[len(a & b) for b in (genes[term], left - genes[term])] for a in (left & listed, left - listed)]
        return tuple(fisher_exact(table, alternative="greater"))

    table = pd.DataFrame([fisher(term) for term in tested], tested, ["odds_ratio", "pvalue"])
    table["padj"] = false_discovery_control(table["pvalue"])
    table["genes"] = [[gene for gene in top if gene in genes[term]] for term in tested]
    return table[table["genes"].map(bool)]


@pytest.mark.parametrize("seed", range(8))
def test_equals_the_definition_on_random_graphs(seed):
    rng = np.random.default_rng(seed)
    terms = [f"t{i}" for i in range(40)]
    parents = {t: set(rng.choice(terms[i + 1 :], rng.integers(1, 3))) if i < 38 else () for i, t in enumerate(terms)}
    annotations = {f"g{j}": set(rng.choice(terms, rng.integers(1, 3))) for j in range(150)}
    favored = set(rng.choice(terms[:20], 4))
    top = [gene for gene, own in annotations.items() if rng.random() < (0.8 if own & favored else 0.05)]
    top = list(rng.permutation([*top, "not annotated"]))
    pvalues = set()
    for algorithm in ALGORITHMS:
        ours = run(parents, annotations, top, algorithm, min_size=1 + seed)
        theirs = by_the_definition(parents, annotations, top, algorithm, 1 + seed)
        assert set(ours.index) == set(theirs.index) and ours["pvalue"].is_monotonic_increasing
        pd.testing.assert_frame_equal(ours.loc[theirs.index, theirs.columns], theirs, check_names=False, atol=0)
        pvalues.add(tuple(ours["pvalue"]))
    assert len(pvalues) == 3


PARENTS = {"strong": ["middle"], "weak": ["middle"], "none": ["middle"], "middle": ["root"], "root": []}
OWN = {"strong": "abc", "weak": "de", "none": "fg", "middle": "hi", "root": "jklmnopqrst"}
ANNOTATIONS = {gene: {term} for term, genes in OWN.items() for gene in genes}


@pytest.mark.parametrize(
    ("algorithm", "min_size", "middle"),
    [
        ("classic", 1, comb(9, 5) / comb(20, 5)),
        ("elim", 1, comb(6, 2) / comb(17, 2)),  # without abc
        ("weight01", 1, 4 / 15),  # without abc and de, but with fg
        ("weight01", 3, comb(6, 2) / comb(17, 2)),  # de is not tested, so it stays
    ],
)
def test_a_graph_worked_by_hand(algorithm, min_size, middle):
    table = run(PARENTS, ANNOTATIONS, list("hzdcba"), algorithm, min_size)
    assert table.loc["strong", "pvalue"] == pytest.approx(comb(17, 2) / comb(20, 5))  # 0.0088
    assert table.loc[["middle", "root"], "pvalue"].tolist() == pytest.approx([middle, 1])
    assert table.loc["middle", ["term", "genes"]].tolist() == ["name of middle", list("hdcba")]
    assert "none" not in table.index and ("weak" in table.index) == (min_size == 1)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_only_classic_is_pruned(algorithm):
    kept = run(PARENTS, ANNOTATIONS, list("abcdh"), algorithm, prune=True).index
    assert set(kept) == ({"middle"} if algorithm == "classic" else {"strong", "weak", "middle", "root"})


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_top_genes_with_no_annotation_give_no_rows(algorithm):
    assert run(PARENTS, ANNOTATIONS, ["z"], algorithm).empty
