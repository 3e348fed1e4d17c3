"""Every argument of the fitting functions has a flag, and the flag has its effect."""

import inspect
from dataclasses import fields

import anndata as ad
import numpy as np
import pytest
from helpers import assert_same_fit, fit, small, tiny, two_sections

import nsf
from nsf._cli import main
from nsf._cli.flags import parser


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(adata, flags):
        adata.write_h5ad("in.h5ad")
        assert main(["fit", "in.h5ad", "-o", "out.h5ad", "-n", "2", *flags.split()]) == 0
        return ad.read_h5ad("out.h5ad")

    return run


def test_no_argument_lacks_a_flag():
    functions = [getattr(nsf.tl, model) for model in ("nsfh", "nsf", "pnmf", "rsf", "fa", "mefisto", "deconvolve")]
    names = {name for function in functions for name in inspect.signature(function).parameters}
    names |= {field.name for method in (nsf.methods.Neighbors, nsf.methods.Inducing) for field in fields(method)}
    spelled_otherwise = {"adata", "rng", "progress", "copy"}
    needless = {"factor_store"}  # the command writes all of a fit to a file anyway
    assert names - set(vars(parser().parse_args(["fit", "a", "-o", "b"]))) == spelled_otherwise | needless


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--no-check-values --mask-var some", {"check_values": False, "mask_var": "some"}),
        ("--layer umi --mask-var none --size-factors none", {"layer": "umi", "mask_var": None, "size_factors": None}),
        ("--model fa --no-normalize --rng 3", {"model": "fa", "normalize": False, "rng": 3}),
        (
            "--spatial-key y,x --library-key section,half",
            {"spatial_key": ["y", "x"], "library_key": ["section", "half"]},
        ),
        ("--n-neighbors 4 --n-starts 1", {"method": nsf.methods.Neighbors(n_neighbors=4, n_starts=1)}),
        pytest.param("--model mefisto --max-iter 45", {"model": "mefisto", "max_iter": 45}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.warns("has not converged", sometimes=True)
def test_flags_give_what_the_function_gives(run, flags, options):
    adata = two_sections(side=8, n_genes=40)
    adata.layers["umi"], adata.X = adata.X, adata.X * 0.9
    adata.obs[["x", "y"]], adata.obs["half"] = adata.obsm["spatial"], adata.obsm["spatial"][:, 0] > 3
    adata.obs["size_factor"] = np.linspace(0.5, 2, adata.n_obs)
    adata.var["some"], adata.var["highly_deviant"] = np.arange(40) < 30, np.arange(40) > 5
    adata = adata[:64].copy() if "mefisto" in flags else adata
    flags += " --n-spatial 1" * ("model" not in options)
    assert_same_fit(run(adata, flags), fit(adata, 2, **options), options.get("model", "nsfh"), rtol=0)


def test_the_filter_uses_the_symbols_and_says_what_it_drops(run, capsys, caplog):
    adata = tiny()
    adata.var["symbol"] = ["MT-CO1", *(f"S{gene}" for gene in range(39))]
    adata.X[:, 0], adata.X[:3] = 0, 1
    adata.X[5, 0] = 5000
    written = run(adata, "--gene-symbols symbol --min-counts 41")
    assert list(adata.obs_names.difference(written.obs_names)) == [
        name for name, total in sorted(zip(adata.obs_names, adata.X.sum(1), strict=True)) if not 41 <= total < 5000
    ]
    assert f"dropped {144 - written.n_obs} of 144 spots, and {written.n_obs} are left" in caplog.text
    assert "gene_" not in capsys.readouterr().out
    assert "spot_5" in run(adata, "--gene-symbols symbol --min-counts 41 --max-mito 1").obs_names


def test_a_flag_is_not_abbreviated(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "a", "-o", "b", "--lib", "slide"])
    assert "unrecognized arguments: --lib" in capsys.readouterr().err


def test_panels_and_spots_off_the_tissue_are_the_users_choice(run):
    adata = tiny()
    adata.obs["sample"], adata.obs["in_tissue"], adata.X[:72, :10] = np.repeat(["a", "b"], 72), np.arange(144) % 2, 0
    written = run(adata, "--panel-key none --n-top-genes 40 --keep-off-tissue --min-counts 1")
    assert written.n_obs == 144 and written.varm["nsfh_loadings"].any(1).all()


def test_the_top_genes_are_chosen_within_batches(run):
    adata = two_sections(np.where(np.arange(small().n_vars) % 2, 30, 1))
    pooled, within = (
        nsf.pp.highly_deviant_genes(adata, n_top_genes=10, batch_key=key, copy=True) for key in (None, "section")
    )
    written = run(adata, "--library-key section --batch-key section --n-top-genes 10 --tol 0.1")
    assert (
        list(written.var["highly_deviant"]) == list(within.var["highly_deviant"]) != list(pooled.var["highly_deviant"])
    )
