"""A table gives the types' means however it was saved, or is refused for what it is."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import said, with_reference

from nsf._adata.inputs import reference as reader

SLIDE, CELLS = with_reference(side=6)


def by_type(values, cells=CELLS):
    return values.groupby(cells.obs["cell_type"].astype(str).to_numpy()).mean().T


def normalized(cells, total=1e4):
    counts = cells.to_df().astype(float)
    return counts.div(counts.sum(axis=1).clip(1), axis=0) * total


MEANS = by_type(CELLS.to_df().astype(float))
SHARES, NAMED = MEANS / MEANS.sum(), MEANS.rename_axis("gene").reset_index()


def read(table, adata=SLIDE, check_values=True):
    return reader.read(table, adata, "cell_type", None, 10, check_values=check_values)


def assert_gives(known, means):
    assert list(known.names) == list(means.columns)
    np.testing.assert_allclose(known.atlas.sums / known.atlas.sums.sum(), means / means.sum().sum(), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        *((name, np.arange(60)[::-1] * 3) for name in ("Unnamed: 0", "index", "X", "...1", "entrez_id")),
        ("no.", np.arange(1, 61)),
        ("Total", MEANS.sum(axis=1).to_numpy()),
    ],
)
def test_row_numbers_and_totals_are_no_type(name, numbers):
    table = pd.concat([pd.Series(numbers, name=name), NAMED], axis=1)
    for each in (table, table.set_index("gene"), table.set_index("gene").T):
        assert_gives(read(each), MEANS)
    assert f"no types of the reference: {name!r}" in said(read, table)


def test_a_type_may_be_named_like_row_numbers():
    assert_gives(read(table := MEANS.rename(columns={"A": "X"})), table)


def test_the_names_may_be_in_any_column():
    assert_gives(read(MEANS.assign(symbol=MEANS.index).set_axis([f"ENSG{j}" for j in range(60)])), MEANS)
    assert_gives(read(MEANS.T.rename_axis("name").reset_index().reset_index()), MEANS)
    numbered = MEANS.set_axis(list("35798"), axis=1)
    assert_gives(read(numbered.T.assign(cluster=[3, 5, 7, 9, 8]).reset_index(drop=True)), numbered)


def test_a_stray_word_does_not_remove_a_type():
    with pytest.raises(ValueError, match=r"must be numeric.*n\.d\."):
        read(MEANS.assign(A=["n.d.", *MEANS["A"][1:]]))


@pytest.mark.parametrize(("total", "base"), [(1e4, np.e), (1e6, 2), (1e4, 10)])
def test_a_logarithm_is_undone_if_the_totals_show_it_and_else_refused(total, base):
    logged = np.log1p(total * SHARES) / np.log(base)
    assert_gives(read(logged), SHARES)
    assert_gives(read(total * SHARES), SHARES)
    for table in (logged[:40], by_type(np.log1p(normalized(CELLS, total))) / np.log(base)):
        with pytest.raises(ValueError, match="looks logged"):
            read(table)
        assert list(read(table, check_values=False).names) == list("ABCDE")


@pytest.mark.parametrize(
    "table", [SHARES, 50 * SHARES, (1e6 * SHARES).round(), MEANS / 3, 1e6 * SHARES[:40], (MEANS > 2) * 5.5 + 0.1]
)
def test_other_units_pass(table):
    assert_gives(read(table), table)


@pytest.mark.parametrize(
    "table",
    [(MEANS * [90, 20, 30, 20, 50]).round(), MEANS * [4000, 200, 600, 2000, 900] * 1.001, MEANS * [301, 1, 1, 1, 1]],
)
def test_sums_and_reads_of_plates_are_refused(table):
    with pytest.raises(ValueError, match="sums over cells, or like reads of plates"):
        read(table)
    assert_gives(read(table / table.sum()), table / table.sum())


def test_what_scanpy_aggregates():
    cells = CELLS.copy()
    cells.obs["donor"] = pd.Categorical(np.arange(300) < 150).rename_categories(str)
    for by, how in [
        ("cell_type", "mean"),
        ("cell_type", ["count_nonzero", "sum", "mean"]),
        (["cell_type", "donor"], "mean"),
    ]:
        assert_gives(read(sc.get.aggregate(cells, by, how)), MEANS)
    assert_gives(read(ad.AnnData(MEANS.T, pd.DataFrame({"cell_type": list("ABCDE")}, list("ABCDE")))), MEANS)
    with pytest.raises(KeyError, match=r"'mean' is not in reference\.layers.*'count_nonzero'"):
        read(sc.get.aggregate(cells, "cell_type", "count_nonzero"))
    sums = sc.get.aggregate(cells[np.arange(300) % 15 != 0], "cell_type", "sum")
    sums.obs = sums.obs[["cell_type"]]
    with pytest.raises(ValueError, match=r"sums of its types.*'mean'"):
        read(sums)
    sums.obs["n_obs_aggregated"] = n_cells = [40, 60, 60, 60, 60]
    assert_gives(read(sums), sums.to_df("sum").T / n_cells)


def test_thousands_of_types_are_refused():
    with pytest.raises(ValueError, match="1,000 types, but 1,500 are in the table"):
        read(pd.concat([MEANS] * 300, axis=1, ignore_index=True))


@pytest.mark.parametrize("name", ["hypothalamus", "starmap", "heart", "pbmc"])
def test_real_means_pass_and_real_logs_do_not(real, name):
    cells = real(f"reference_{name}")
    means = by_type(cells.to_df().astype(float), cells)
    for table in (means, means[::2], means.round(2), by_type(normalized(cells), cells)):
        assert_gives(read(table, cells), table)
    logs = by_type(np.log1p(normalized(cells)), cells)
    for table in (logs, logs[::2], np.log1p(means), np.log2(1 + 1e6 * means / means.sum())[::2]):
        with pytest.raises(ValueError, match="looks logged"):
            read(table, cells)
