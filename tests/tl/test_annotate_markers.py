"""Names from lists of markers."""

import numpy as np
import pandas as pd
import pytest
from cells import N_MARKERS
from helpers import fit

import nsf

LISTS = {f"type {i}": [f"G{N_MARKERS * i + j}" for j in range(2, N_MARKERS)] + ["unmeasured"] for i in range(4)}


@pytest.mark.parametrize("of", ["factors", "labels"])
def test_each_gets_its_list_and_the_type_that_has_none_no_match(spilled, of):
    nsf.tl.cell_types(spilled, 5)
    table = nsf.tl.annotate(spilled, markers=LISTS, of=of)
    assert sorted(table["cell_type"]) == ["no match", *LISTS]
    nsf.tl.rename(spilled, table, of=of)
    found = spilled.obs["nsfh_label"] if of == "labels" else nsf.get.factors(spilled, style="lda").idxmax(axis=1)
    assert (found == "type " + spilled.obs["type"].astype(str))[spilled.obs["type"] < 4].mean() > 0.95


def test_one_leading_marker_is_enough_for_a_short_list_only(spilled):
    best = nsf.get.top_genes(spilled, 1).iloc[0]
    lists = {"short": [best.iloc[0]], "long": [best.iloc[1], *"abcdefgh"]}
    assert list(nsf.tl.annotate(spilled, markers=lists)["cell_type"]) == ["short", *["no match"] * 4]


def test_seurat_s_table_has_markers_that_are_down(spilled):
    rows = [(name, gene, 1.0 if name == own else -1.0) for name in LISTS for own in LISTS for gene in LISTS[own]]
    table = nsf.tl.annotate(spilled, markers=pd.DataFrame(rows, columns=["cluster", "gene", "avg_log2FC"]))
    assert table.equals(nsf.tl.annotate(spilled, markers=LISTS))


def test_random_lists_name_next_to_nothing(fitted):
    rng = np.random.default_rng(0)
    draws = ({i: rng.choice(fitted.var_names, rng.integers(5, 30)) for i in range(50)} for _ in range(10))
    assert sum((nsf.tl.annotate(fitted, markers=lists)["cell_type"] != "no match").sum() for lists in draws) <= 3


def test_real_markers(real, real_path):
    table = nsf.tl.annotate(fit(real("visium_dlpfc"), 8, "pnmf"), markers=real_path("panglaodb_markers.tsv"))
    assert table.loc[table["genes"].str.contains("PLP1"), "cell_type"].iloc[0] == "Oligodendrocytes"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({}, "either a `reference`"), ({"markers": {"T": ["CD3E"]}}, "gene_symbols"), ({"reference": LISTS}, "`markers`")],
)
def test_refusals(fitted, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nsf.tl.annotate(fitted, **arguments)
