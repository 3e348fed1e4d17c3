import anndata as ad
import pytest
from helpers import assert_same_fit, deconvolved, with_reference

from nsf._cli import main


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata, reference = with_reference(side=10)
    reference.obs["class"] = reference.obs.pop("cell_type").cat.rename_categories({"A": "L2/3"})
    adata.write_h5ad("in.h5ad")
    reference.write_h5ad("cells.h5ad")
    return adata, reference


def test_the_command_gives_what_the_function_gives(files, tmp_path, capsys):
    flags = "--reference cells.h5ad --cell-type-key class --n-extra 0 --plots figures"
    assert main(f"fit in.h5ad -o out.h5ad {flags}".split()) == 0
    assert_same_fit(ad.read_h5ad("out.h5ad"), deconvolved(*files, cell_type_key="class"), "deconvolve", rtol=0)
    assert "L2/3" in capsys.readouterr().out and (tmp_path / "figures/proportions.png").exists()


def test_the_references_layer_and_fewest_cells_are_passed_on(files):
    adata, reference = files
    reference.layers["umi"], reference.X = reference.X, reference.X[::-1].copy()
    is_b = reference.obs["class"] == "B"
    reference = reference[~is_b | (is_b.cumsum() <= 5)].copy()
    reference.write_h5ad("cells.h5ad")
    flags = "--reference cells.h5ad --cell-type-key class --n-extra 0 --reference-layer umi --min-cells 5 -q"
    assert main(f"fit in.h5ad -o out.h5ad {flags}".split()) == 0
    expected = deconvolved(adata, reference, cell_type_key="class", reference_layer="umi", min_cells=5)
    assert_same_fit(written := ad.read_h5ad("out.h5ad"), expected, "deconvolve", rtol=0)
    assert "B" in written.uns["deconvolve"]["cell_types"].index


def test_a_table_gives_what_the_function_gives(files):
    adata, reference = files
    means = reference.to_df().astype(float).groupby(reference.obs["class"], observed=True).mean().T
    means.to_csv("means.csv")
    flags = "--reference means.csv --n-extra 0 -q"
    assert main(f"fit in.h5ad -o out.h5ad {flags}".split()) == 0
    assert_same_fit(ad.read_h5ad("out.h5ad"), deconvolved(adata, means), "deconvolve", rtol=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--n-extra 2", "--n-extra needs --reference"),
        ("--reference cells.h5ad -n 20", "Leave out --model and -n"),
        ("--reference cells.h5ad --model pnmf", "Leave out --model and -n"),
        ("--reference cells.h5ad --n-spatial 2", "--n-spatial does not apply to --reference"),
        ("--reference out.h5ad", "would replace the reference"),
        ("--reference means.csv", "means.csv does not exist"),
        ("--reference .", "takes an .h5ad file"),
        ("--reference cells.h5ad", "that exists: 'class'"),
    ],
)
def test_what_does_not_go_together_is_refused(files, flags, message, tmp_path, capsys):
    assert main(f"fit in.h5ad -o out.h5ad {flags}".split()) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out.h5ad").exists()
