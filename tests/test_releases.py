"""A program written against a release keeps working. Each release has its record in data/."""

import ast
import json
from collections import defaultdict
from importlib import metadata
from pathlib import Path

import anndata as ad
import interface
import numpy as np
import pandas as pd
import pytest
import released
from helpers import spy

import nsf
from nsf._cli import main
from nsf._core.runtime import threads

RELEASES = {
    path.stem.removeprefix("release_"): json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(released.FOLDER.glob("release_*.json"))
}
NOW_AUTO = {
    "tl.nsfh": {"n_factors", "n_spatial"},
    "tl.nsf": {"n_factors"},
    "tl.pnmf": {"n_factors"},
}  # see the changelog
STORED = [version for version in RELEASES if version != "0.1.0"]  # for that, see test_stored
NAMES = [(version, name) for version, record in RELEASES.items() for name in record["names"]]


def calls(options_of):
    """For each call that some release promises, the slots that they promise. Releases share their calls."""
    promised = defaultdict(set)
    for version, name in NAMES:
        then = RELEASES[version]["names"][name]
        for options in options_of(then):
            promised[name, tuple(options.items())] |= set(then["results"])
    return [
        pytest.param(
            name, dict(options), slots, id="-".join(map(str, [name, *options[0]] if len(options) == 1 else [name]))
        )
        for (name, options), slots in promised.items()
    ]


EVERY_ARGUMENT = calls(lambda then: [{name: ast.literal_eval(value) for name, value in then["defaults"].items()}])
EVERY_CHOICE = calls(
    lambda then: [
        {argument: choice}
        for argument, choices in then["choices"].items()
        for choice in choices
        if repr(choice) != then["defaults"][argument]
    ]
)


def test_the_installed_release_is_recorded():
    assert nsf.__version__ in RELEASES or "dev" in nsf.__version__


@pytest.mark.parametrize(("version", "name"), NAMES)
def test_signatures_only_grow(version, name):
    assert name in interface.public_names()
    then, now = RELEASES[version]["names"][name], interface.signature(name)
    assert now["positional"][: len(then["positional"])] == then["positional"]
    assert set(now["required"]) <= set(then["required"]) <= {*now["required"], *now["defaults"]}
    changed = {each for each, value in then["defaults"].items() if now["defaults"].get(each) != value}
    assert changed == NOW_AUTO.get(name, set())
    assert all(now["defaults"][each] == "'auto'" for each in changed)
    for argument, choices in then["choices"].items():
        assert set(choices) <= set(now["choices"].get(argument, []))


@pytest.mark.parametrize(("name", "defaults", "slots"), EVERY_ARGUMENT)
@pytest.mark.warns("has not converged", "all 1 domain and not 2", sometimes=True)
def test_a_call_with_every_argument_gives_every_slot(name, defaults, slots):
    assert slots <= set(interface.results(name, **defaults))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "choice", "slots"), EVERY_CHOICE)
@pytest.mark.warns("has not converged", "all 1 domain and not 2", sometimes=True)
def test_every_choice_gives_every_slot(name, choice, slots, tmp_path):
    if "algorithm" in choice:  # the terms of the example's gene sets
        choice = choice | {"ontology": tmp_path / "terms.obo"}
        choice["ontology"].write_text("".join(f"[Term]\nid: NSFH_{i + 1}\nname: {i}\n" for i in range(4)))
    expected = {line for line in slots if "/params/" not in line}  # those differ with the choice
    if (name, choice) == ("get.samples", {"of": "domains"}):  # they have only these columns of the factor table
        expected = {line for line in expected if "/var/" not in line or "/n_samples:" in line or "/shared:" in line}
    assert expected <= set(interface.results(name, **choice))


@pytest.mark.parametrize("version", STORED)
def test_a_stored_fit_gives_the_answers_that_it_gave(version):
    adata = ad.read_h5ad(released.fit_path(version))
    for name, now in released.answers(adata).items():
        if isinstance(then := adata.uns["expected"][name], pd.DataFrame):
            same_types = {"check_dtype": False, "check_index_type": False, "check_column_type": False}
            now = now.iloc[:, : then.shape[1]]  # later columns may follow
            pd.testing.assert_frame_equal(now, then, check_names=False, check_categorical=False, **same_types)
        else:
            np.testing.assert_allclose(now, then, rtol=1e-3)


@pytest.mark.parametrize("version", RELEASES)
def test_commands_flags_and_extras_only_grow(version):
    for command, then in RELEASES[version]["commands"].items():
        now = interface.commands()[command]
        assert {name for name in now if now[name]["required"]} <= {name for name in then if then[name]["required"]}
        for name, old in then.items():
            (new,) = [each for own, each in now.items() if name in (own, *each["spellings"])]
            assert new["default"] == ("None" if name == "--n-factors" else old["default"]), name
            assert set(old["spellings"]) <= set(new["spellings"]), name
            assert not new["choices"] or set() < set(old["choices"]) <= set(new["choices"]), name
    assert set(RELEASES[version]["extras"]) <= set(interface.extras())
    assert metadata.distribution("nsf").entry_points["nsf"].load() is main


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
    "--min-cells"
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
    assert {flag for record in RELEASES.values() for flag in record["commands"]["nsf fit"]} <= {
        *flags,
        *TESTED_IN_CLI.split(),
        "input",
        "--help",
    }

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


@pytest.mark.parametrize("model", RELEASES["0.1.0"]["commands"]["nsf fit"]["--model"]["choices"])
def test_every_model_runs_from_the_command_line(tmp_path, model):
    interface.section().write_h5ad(path := tmp_path / "a.h5ad")
    assert main(["fit", str(path), "-o", str(path), "-n", "2", "-q", "--model", model]) == 0
    assert ad.read_h5ad(path).obsm[f"X_{model}"].shape == (36, 2)


@pytest.mark.parametrize(("flag", "said"), [("--version", f"nsf {nsf.__version__}"), ("--help", "usage: nsf")])
def test_flags_that_only_print(flag, said, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([flag])
    assert said in capsys.readouterr().out
