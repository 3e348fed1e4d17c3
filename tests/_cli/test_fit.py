import shutil
import subprocess
import sys
import time

import anndata as ad
import pytest
from cells import cells
from helpers import assert_same_fit, fit

import nsf
from nsf._cli import main


@pytest.mark.slow
def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["nsf_demo.h5ad", "nsf_demo.html", "nsf_demo.png"]
    assert nsf.get.top_genes(ad.read_h5ad("nsf_demo.h5ad")).iloc[0, 0] in capsys.readouterr().out


@pytest.mark.slow
def test_fit(adata, fitted, tmp_path):
    source, output = tmp_path / "é in.h5ad", tmp_path / "é out.h5ad"
    adata.write_h5ad(source)
    assert (
        main(
            [
                "fit",
                str(source),
                "-o",
                str(output),
                "-n",
                "7",
                "--n-spatial",
                "4",
                "--plots",
                str(tmp_path / "a" / "plots"),
            ]
        )
        == 0
    )
    assert_same_fit(ad.read_h5ad(output), fitted, rtol=0)
    assert (tmp_path / "a" / "plots" / "factors.png").exists()
    assert {path.name for path in tmp_path.iterdir()} == {source.name, output.name, "a"}


@pytest.mark.slow
def test_fit_with_auto(adata, learned, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    adata.write_h5ad("in.h5ad")
    assert main(["fit", "in.h5ad", "-o", "out.h5ad", "-n", "auto", "--n-spatial", "auto"]) == 0
    assert_same_fit(ad.read_h5ad("out.h5ad"), learned, rtol=0)
    assert "stability" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.h5ad -o out.h5ad -n auto --model rsf", "Pass a number"),
        ("none.h5ad -o out.h5ad", "does not exist"),
        ("text.h5ad -o out.h5ad", "could not be read"),
        (". -o out.h5ad", "filtered_feature_bc_matrix.h5"),
        ("text.h5ad -o none/out.h5ad", "folder none does not exist"),
        ("in.h5ad -o out.h5ad --plots out.h5ad", "folder of the output"),
        ("in.h5ad -o out.csv", ".h5ad"),
        ("in.h5ad -o out.h5ad --layer counts", "'counts' is not in"),
        ("in.h5ad -o out.h5ad --model pnmf --kernel rbf", "--kernel does not apply"),
        ("in.h5ad -o out.h5ad --model mefisto --tol 1", "--tol does not apply"),
        ("in.h5ad -o out.h5ad --method neighbors --batch-size 9", "--batch-size belongs to --method inducing"),
        ("in.h5ad -o out.h5ad --n-top-genes 9 --mask-var none", "both choose the genes"),
        ("in.h5ad -o out.h5ad --gene-symbols symbol", "'symbol' is not in adata.var"),
    ],
)
def test_bad_input_gives_one_line(adata, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    adata.write_h5ad("in.h5ad")
    (tmp_path / "text.h5ad").write_text("text")
    assert main(["fit", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert len(list(tmp_path.iterdir())) == 2


def test_a_failed_write_leaves_the_old_file(adata, tmp_path, monkeypatch):
    adata.write_h5ad(path := tmp_path / "in.h5ad")
    before = path.read_bytes()

    def full_disk(self, target):
        target.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(ad.AnnData, "write_h5ad", full_disk)
    assert main(["fit", str(path), "-o", str(path), "-n", "3"]) == 1
    assert path.read_bytes() == before
    assert {file.name for file in tmp_path.iterdir()} == {"in.h5ad", "in.h5ad.checkpoint"}


@pytest.mark.slow
@pytest.mark.warns("has not converged")
def test_a_killed_run_resumes(adata, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    adata.write_h5ad("in.h5ad")
    arguments = [
        "fit",
        "in.h5ad",
        "-o",
        "out.h5ad",
        "-n",
        "7",
        "--n-spatial",
        "4",
        "--tol",
        "0",
        "--max-iter",
        "400",
        "-q",
    ]
    with subprocess.Popen([sys.executable, "-m", "nsf", *arguments]) as process:
        while not (tmp_path / "out.h5ad.checkpoint").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "out.h5ad").exists()
    assert main(arguments) == 0
    assert "Resuming" in caplog.text
    assert_same_fit(ad.read_h5ad("out.h5ad"), fit(adata, method=nsf.methods.Neighbors(tol=0, max_iter=400)), rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("new_positions", [False, True])
def test_space_ranger(real_path, tmp_path, new_positions):
    import squidpy as sq

    folder = shutil.copytree(real_path("spaceranger_small"), tmp_path / "coupe é 1", copy_function=shutil.copyfile)
    expected = fit(sq.read.visium(folder), 2)
    if new_positions:
        (folder / "spatial").chmod(0o755)
        old = folder / "spatial" / "tissue_positions_list.csv"
        header = "barcode,in_tissue,array_row,array_col,pxl_row_in_fullres,pxl_col_in_fullres\n"
        old.with_name("tissue_positions.csv").write_text(header + old.read_text())
        old.unlink()
    assert main(["fit", str(folder), "-o", str(tmp_path / "out.h5ad"), "-n", "2", "--n-spatial", "1"]) == 0
    adata = ad.read_h5ad(tmp_path / "out.h5ad")
    assert_same_fit(adata, expected)
    assert sq.pl.spatial_scatter(nsf.get.factors_adata(adata), color="nsfh_1", return_ax=True).images


@pytest.mark.parametrize("by_link", [False, True])
def test_the_input_is_not_replaced_by_fewer_spots(adata, tmp_path, capsys, by_link):
    adata.write_h5ad(path := tmp_path / "a.h5ad")
    (link := tmp_path / "b.h5ad").symlink_to(path)
    before, words = path.read_bytes(), ["fit", str(link if by_link else path), "-o", str(path), "-q"]
    assert main([*words, "--min-counts", "50"]) == 1
    assert "Name another file" in capsys.readouterr().err and path.read_bytes() == before
    assert main([*words, "--min-counts", "1"]) == 0
    assert ad.read_h5ad(path).obsm["X_nsfh"].shape == (adata.n_obs, 7)


@pytest.mark.slow
def test_cells_are_purified_and_labelled(spilled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells().write_h5ad("in.h5ad")
    assert (
        main(["fit", "in.h5ad", "-o", "out.h5ad", "-n", "5", "-q", "--purify", "--cell-types", "--plots", "plots"]) == 0
    )
    nsf.tl.purify(spilled)
    written = ad.read_h5ad("out.h5ad")
    assert (written.layers["nsfh_purified"] != spilled.layers["nsfh_purified"]).nnz == 0
    assert written.obs["nsfh_label"].nunique() == 5
    assert (tmp_path / "plots" / "cell_types.png").exists()
    assert main(["fit", "in.h5ad", "-o", "out.h5ad", "-n", "5", "-q", "--no-spill", "--cell-types", "3"]) == 0
    written = ad.read_h5ad("out.h5ad")
    assert (written.obs["nsfh_label"].nunique(), written.uns["nsfh"]["factors"]["spatial"].sum()) == (3, 5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--purify --model rsf", "need a nonnegative model"),
        ("--purify --no-spill", "Leave one of them out"),
        ("--purify --model pnmf", "needs coordinates"),
        ("--cell-types 0", "--cell-types must be"),
        ("--cell-types --reference in.h5ad", "Leave out --cell-types"),
    ],
)
def test_what_the_tools_would_refuse_is_refused_before_the_fit(adata, flags, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ad.AnnData(adata.X).write_h5ad("in.h5ad")
    assert main(["fit", "in.h5ad", "-o", "out.h5ad", *flags.split()]) == 1
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.h5ad"]
