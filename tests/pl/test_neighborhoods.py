import anndata as ad
import numpy as np
import pytest
from cells import patients, tumor

import nsf

ODD = {"tumor": "$\\a/b_$", "T": "_T"}


@pytest.fixture(scope="module", params=["h5ad", "zarr"])
def saved(request, tmp_path_factory):
    adata, path = tumor(), tmp_path_factory.mktemp("saved") / f"a.{request.param}"
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories(ODD)
    nsf.tl.neighborhood_genes(adata, "kind")
    nsf.tl.colocalization(adata, "kind")
    nsf.tl.distance(adata, ODD["tumor"], groupby="kind")
    getattr(adata, f"write_{request.param}")(path)
    return getattr(ad, f"read_{request.param}")(path)


def test_genes_stand_at_their_changes(saved):
    first, *_ = nsf.pl.neighborhood_genes(saved, show=False)
    first.figure.canvas.draw()
    best = saved.uns["nsfh_neighborhood_genes"]["table"].iloc[0]
    assert (
        first.get_title() == f"_T beside {ODD['tumor']}\n1 gene found"
        and first.get_yticklabels()[-1].get_text() == "hot"
    )
    np.testing.assert_allclose(first.collections[0].get_segments()[-1][:, 0], [best["ci_low"], best["ci_high"]])
    assert len(nsf.pl.neighborhood_genes(saved, "B", ["_T", "stroma"], show=False)) == 2


def test_ratios_stand_by_distance(saved):
    (ax,) = nsf.pl.colocalization(saved, "B", show=False)
    ax.figure.canvas.draw()
    rows = saved.uns["nsfh_colocalization"]["table"].query("group == 'B'")
    assert [label.get_text() for label in ax.get_yticklabels()] == [*ODD.values(), "stroma"]
    np.testing.assert_allclose(ax.images[0].get_array().ravel(), rows["log2_ratio"])


def test_a_curve_follows_its_gene(saved):
    (ax,) = nsf.pl.distance(saved, "halo", group="B", show=False)
    ax.figure.canvas.draw()
    x, y = ax.lines[0].get_data()
    assert ax.get_title().startswith("halo in B\noutside") and np.isnan(y[x < 0]).all()
    assert y[x > 0][0] > 1.3 * y[x > 0][-2]
    assert {"% of observations", "% of the group's counts"} == {
        ax.get_ylabel() for ax in nsf.pl.distance(saved, show=False)
    }


def test_conditions_are_named():
    adata, options = patients([1] * 4), {"sample_key": "patient", "condition": "treated", "groupby": "kind"}
    for tool in "neighborhood_genes", "colocalization":
        getattr(nsf.tl, tool)(adata, **options)
        assert "True against False" in getattr(nsf.pl, tool)(adata, show=False)[0].get_title()
    nsf.tl.distance(adata, "tumor", **options)
    assert [text.get_text() for text in nsf.pl.distance(adata, return_fig=True).legends[0].texts] == ["False", "True"]


@pytest.mark.parametrize("plot", [nsf.pl.neighborhood_genes, nsf.pl.colocalization, nsf.pl.distance])
def test_refusals(saved, plot):
    with pytest.raises(KeyError, match=f"Run nsf.tl.{plot.__name__}"):
        plot(tumor(400))
    with pytest.raises(KeyError, match=r"Set `group`.*'B'"):
        plot(saved, group="NK")
