"""A program that follows the docs keeps working. A change of data/interface.json needs its step in the changelog."""

import json
import re
from importlib import metadata
from pathlib import Path

import anndata as ad
import interface
import pytest
from helpers import spy

import nsf
from nsf._cli import main
from nsf._core.runtime import threads

RECORD = json.loads(interface.RECORD.read_text(encoding="utf-8"))
# The methods, kernels and likelihoods of a fit are tested with their numerics.
CHOICES = [
    pytest.param(name, choice, id="-".join(map(str, [name, *choice, *choice.values()])))
    for name in RECORD["results"]
    for choice in interface.choices(name)
    if not choice.keys() & {"method", "kernel"} and choice != {"likelihood": "gaussian"}
    if name not in ("tl.rename", "tl.annotate")  # what they write depends on `of`
]


def test_names_arguments_flags_and_extras_are_as_recorded():
    assert {name: interface.signature(name) for name in interface.public_names()} == RECORD["signatures"]
    assert (interface.flags(), interface.extras()) == (RECORD["flags"], RECORD["extras"])
    assert metadata.distribution("nsf").entry_points["nsf"].load() is main


@pytest.mark.parametrize("name", sorted(RECORD["signatures"].keys() - interface.NEED_FILES))
@pytest.mark.warns("has not converged", "all 1 domain and not 2", sometimes=True)
def test_a_call_gives_the_recorded_slots(name):
    assert interface.results(name) == RECORD["results"][name] != []


@pytest.mark.slow
@pytest.mark.parametrize(("name", "choice"), CHOICES)
@pytest.mark.warns("has not converged", "all 1 domain and not 2", sometimes=True)
def test_every_choice_gives_every_slot(name, choice, tmp_path):
    if "algorithm" in choice:  # the terms of the example's gene sets
        choice = choice | {"ontology": tmp_path / "terms.obo"}
        choice["ontology"].write_text("".join(f"[Term]\nid: NSFH_{i + 1}\nname: {i}\n" for i in range(4)))
    expected = {line for line in RECORD["results"][name] if not re.search("/(params|arguments)/", line)}  # they differ
    if name == "get.samples":  # they have only these columns of the factor table
        expected = {line for line in expected if "/var/" not in line or "/n_samples:" in line or "/shared:" in line}
    assert expected <= set(interface.results(name, **choice))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tl.nsfh", "tl.nsf", "tl.pnmf"])
def test_a_learned_number_gives_every_slot(name):
    slots = set(interface.results(name, n_factors="auto"))
    assert {line for line in RECORD["results"][name] if "/params/" not in line} <= slots
    assert f"adata/uns/{name[3:]}/factors/stability: float [1-d]" in slots  # which only a search gives


PASSED_ON = {  # flag: its value, and where `params` keeps it
    "--model": ("nsfh", "model"),
    "--n-factors": (3, "n_factors"),
    "--n-spatial": (1, "n_spatial"),
    "--likelihood": ("nb", "likelihood"),
    "--kernel": ("rbf", "kernel"),
    "--length-scale": (2.5, "length_scale"),
    "--spatial-key": ("xy", "spatial_key"),
    "--library-key": ("slide", "library_key"),
    "--batch-key": ("day", "batch_key"),
    "--method": ("inducing", "method"),
    "--n-points": (9, "n_points"),
    "--n-samples": (2, "n_samples"),
    "--n-starts": (1, "n_starts"),
    "--batch-size": (30, "batch_size"),
    "--learning-rate": (0.05, "learning_rate"),
    "--max-iter": (10, "max_iter"),
    "--tol": (0.5, "tol"),
    "--seed": (5, "rng"),
}
OTHERS = "--output out.h5ad --layer umi --key-added k --n-jobs 1 --n-top-genes 30 --filter-spots --plots plots"
TESTED_IN_CLI = (
    "--bin-size --gene-symbols --mask-var --max-mito --min-counts --n-neighbors --no-check-values --no-normalize "
    "--size-factors --table-key --panel-key --keep-off-tissue --reference --reference-layer --cell-type-key --n-extra "
    "--min-cells --no-spill --purify --cell-types --domains --report"
)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_every_flag_of_fit_has_its_effect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    adata = interface.section()
    adata.obs["slide"], adata.obsm["xy"] = ["s"] * 18 + ["t"] * 18, adata.obsm.pop("spatial")
    adata.layers["umi"] = adata.X + 10
    adata.layers["umi"][0] = 1
    adata.write_h5ad("in.h5ad")
    flags = [str(word) for flag, (value, _) in PASSED_ON.items() for word in (flag, value)]
    flags += [*OTHERS.split(), "--checkpoint", "state", "--quiet"]
    spellings = ["-h", "--help", "-n", "-o", "-q", "--rng", "--check-values", "--normalize", "--spill"]
    assert set(RECORD["flags"]) <= {*flags, *TESTED_IN_CLI.split(), *spellings}

    Path("state").write_text("of another fit")
    assert main(["fit", "in.h5ad", *flags]) == 1
    assert "state is not a checkpoint" in capsys.readouterr().err
    Path("state").unlink()
    pools = spy(monkeypatch, threads, "using")
    assert main(["fit", "in.h5ad", *flags]) == 0
    written = ad.read_h5ad("out.h5ad")
    params = written.uns["k"]["params"] | written.uns["k"]["params"]["method_settings"]
    assert {flag: (params[name], name) for flag, (_, name) in PASSED_ON.items()} == PASSED_ON
    assert (params["counts"], written.n_obs, written.var["k_spatial_importance"].count()) == ("layers/umi", 35, 30)
    assert pools == [(1,)]
    assert {path.stem for path in Path("plots").iterdir()} >= {
        "factors",
        "spatial_importance",
        "loadings",
        "convergence",
    }
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("model", ["nsfh", "nsf", "pnmf", "rsf", "fa", "mefisto"])
def test_every_model_runs_from_the_command_line(tmp_path, model):
    interface.section().write_h5ad(path := tmp_path / "a.h5ad")
    assert main(["fit", str(path), "-o", str(path), "-n", "2", "-q", "--model", model]) == 0
    assert ad.read_h5ad(path).obsm[f"X_{model}"].shape == (36, 2)


@pytest.mark.parametrize(("flag", "said"), [("--version", f"nsf {nsf.__version__}"), ("--help", "usage: nsf")])
def test_flags_that_only_print(flag, said, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([flag])
    assert said in capsys.readouterr().out
