from functools import cache

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import fit, small

import nsf
from nsf.pl._figure import places
from nsf.pl._mosaic import Mosaic
from nsf.pl._tissue import Tissue

MAPS = ["factors", "top_genes", "composite", "domains", "spatial_importance"]
AWKWARD = r"_$\frac{$"
SECTIONS = {
    "arm": pd.Categorical([AWKWARD, "wild", None, AWKWARD, "wild", "wild"], ["wild", "unused", AWKWARD]),
    "age": [10, 9, 2, np.nan, 100, 9],
    "ill": [True, False] * 3,
}
BY_ARM = [("wild", "s1"), ("wild", "s4"), ("wild", "s5"), (AWKWARD, "s0"), (AWKWARD, "s3"), ("arm: missing", "s2")]


@cache
def study():
    adata = ad.concat({f"s{i}": small(i, side=6) for i in range(6)}, label="core", index_unique="-")
    for name, values in SECTIONS.items():
        adata.obs[name] = pd.Series(values).repeat(36).array
    with pytest.warns(UserWarning, match=r"has not converged|of the \d+ factors"):
        adata = fit(adata, 2, library_key="core", method=nsf.methods.Neighbors(max_iter=2, n_starts=1))
    return nsf.tl.domains(adata, 2, scale=0, across_batches=False, copy=True)


def draw(plot, **options):
    few = {"factors": {"factors": 1}, "top_genes": {"factors": 1, "n_genes": 1}}.get(plot, {})
    return getattr(nsf.pl, plot)(study(), show=False, **few | options)


def captions(axes):
    labels = [label for ax in axes for label in (ax.get_title(), ax.get_xlabel(), ax.get_ylabel())]
    return [tuple(label.split("\n")) for label in labels if label[-2:] in set(study().obs["core"])]


@pytest.mark.parametrize("plot", MAPS)
def test_panels_come_in_groups_and_name_them(plot):
    axes = draw(plot, groupby="arm")
    assert captions(axes) == BY_ARM
    axes[0].figure.set_dpi(20)
    axes[0].figure.canvas.draw()


@pytest.mark.parametrize("plot", MAPS)
def test_sections_are_sorted_by_value_with_ties_in_order_and_gaps_last(plot):
    assert captions(draw(plot, sort_by="age")) == [(f"s{i}",) for i in (2, 1, 5, 0, 4, 3)]


def test_sorting_is_within_groups_and_after_library_id():
    axes = draw("domains", groupby="ill", sort_by="age", library_id=["s5", "s0", "s1", "s2"])
    assert captions(axes) == [("ill: False", "s5"), ("ill: False", "s1"), ("ill: True", "s2"), ("ill: True", "s0")]
    assert captions(draw("domains", groupby="age"))[0] == ("age: 2", "s2")


@pytest.mark.parametrize("closer", [{"crop": (0, 3, 0, 3)}, {"zoom": 3}])
def test_windows_keep_their_groups(closer):
    assert captions(draw("factors", groupby="arm", **closer)) == BY_ARM


@pytest.mark.parametrize(("plot", "rows"), [("domains", [0] * 6), ("spatial_importance", [0, 0, 0, 0, 0, 1, 1, 1])])
def test_a_group_of_panels_is_not_torn(plot, rows):
    assert [ax.get_subplotspec().rowspan[0] for ax in draw(plot, groupby="arm")] == rows


@pytest.mark.parametrize(
    ("groups", "cells"),
    [
        ([5], [0, 1, 2, 3, 4]),
        ([2, 2, 1], [0, 1, 2, 3, 4]),
        ([3, 2], [0, 1, 2, 4, 5]),
        ([1, 5, 1], [0, *range(4, 9), 12]),
    ],
)
def test_only_whole_groups_share_a_row(groups, cells):
    assert places(groups, 4).tolist() == cells


def test_a_mosaic_has_each_section_under_its_heading():
    (ax,) = draw("factors", groupby="arm", ax=plt.subplots(figsize=(6, 6))[1])
    ax.figure.canvas.draw()
    headings, names = [text.get_text() for text in ax.texts[:3]], [text.get_text() for text in ax.texts[3:]]
    rules = dict(zip(headings, ax.collections[1].get_segments(), strict=True))
    image, values = ax.images[0].get_array(), study().n_obs * nsf.get.factors(study()).iloc[:, 0]
    assert names == [name for _, name in BY_ARM]
    for (group, name), frame in zip(BY_ARM, ax.collections[0].get_paths(), strict=True):
        left, top, right, bottom = frame.get_extents().extents.astype(int)
        over = {
            each: y for each, ((start, y), (end, _)) in rules.items() if y < top and start < left / 2 + right / 2 < end
        }
        assert max(over, key=over.get) == group
        shown = np.unique(image[top + 1 : bottom, left + 1 : right].compressed())
        np.testing.assert_allclose(shown, np.sort(values[study().obs["core"] == name]), 1e-5)
    for text in ax.texts[:3]:
        (_, bottom), (_, top) = ax.transData.inverted().transform(text.get_window_extent())
        assert top > -1 and image[max(int(top), 0) : int(bottom)].mask.all()


@pytest.mark.parametrize(("inches", "shown"), [(12, ["cohort_3_tumor_margin_outs"]), (4, ["cohort_3_t…"]), (1, [])])
def test_headings_are_shortened_or_left_out_for_lack_of_room(inches, shown):
    coords = np.indices((5, 5)).reshape(2, -1).T * 1.0
    sections = [Tissue("", np.arange(25), coords, 1.0, f"cohort_{i:x}_tumor_margin_outs") for i in range(16)]
    mosaic, (_, ax) = Mosaic(sections, (inches, inches)), plt.subplots()
    mosaic.name_sections(ax)
    assert max(mosaic.inches) <= inches + 0.05
    assert [text.get_text() for text in ax.texts if text.get_text()][3:4] == shown


@pytest.mark.parametrize("argument", ["groupby", "sort_by"])
def test_unusable_columns_are_refused(argument, fitted):
    adata = study().copy()
    adata.obs["lists"] = [[1]] * adata.n_obs
    adata.obs.loc[adata.obs_names[40], "age"] = np.nan
    with pytest.raises(ValueError, match=f"varies, or is partly missing, within 's1'. `{argument}` needs"):
        nsf.pl.factors(adata, **{argument: "age"})
    nsf.pl.factors(adata, 1, library_id="s0", **{argument: "age"})
    with pytest.raises(ValueError, match="cannot be sorted"):
        nsf.pl.factors(adata, **{argument: "lists"})
    for name in ("sex", ["arm", "age"]):
        with pytest.raises(KeyError, match=f"is not in adata.obs. Set `{argument}`"):
            nsf.pl.factors(adata, **{argument: name})
    with pytest.raises(ValueError, match=f"has no sections.* Leave `{argument}` out"):
        nsf.pl.factors(fitted, **{argument: "size_factor"})
