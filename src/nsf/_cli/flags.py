"""The commands' flags. Each table holds those that go to one place, under the name that they have there."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

import nsf
from nsf._adata.inputs import models
from nsf._core.space.kernels import COEFFICIENTS


def _number_or_auto(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor auto") from None


_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
FITTING: dict[str, dict[str, Any]] = {
    "n_spatial": {"type": _number_or_auto, "help": "how many of the factors are spatial, or auto (default: auto)"},
    "likelihood": {"choices": models.LIKELIHOODS["nsfh"], "help": "(default: poisson; gaussian if real-valued)"},
    "spill": _SWITCH | {"help": "whether to look for counts of neighbors, and a background (default: yes)"},
    "kernel": {"choices": list(COEFFICIENTS), "help": "(default: matern32)"},
    "length_scale": {"type": float, "help": "fixed, in the unit of the coordinates (default: learned)"},
    "layer": {"help": "the layer with the counts, or raw (default: X)"},
    "check_values": _SWITCH | {"help": "whether the counts must be whole numbers (default: yes)"},
    "normalize": _SWITCH | {"help": "whether a real-valued model normalizes and logs the data (default: yes)"},
    "mask_var": {"help": "the column of var with the genes to fit, or none for all (default: auto)"},
    "size_factors": {"help": "the column of obs with them, or none for all ones (default: auto)"},
    "spatial_key": {"help": "the coordinates: a key of obsm, columns of obs as x,y, or a coordinate system"},
    "library_key": {"help": "the column of obs with the sections, or several as slide,fov"},
    "batch_key": {"help": "the column of obs with the batches, or several"},
    "panel_key": {"help": "the column of obs with the gene panels, or none if every zero is true (default: auto)"},
    "table_key": {"help": "the table of a SpatialData store"},
    "key_added": {"help": "the key of the results (default: the model's name)"},
    "n_jobs": {"type": int, "help": "cores to use (default: all)"},
}
REFERENCE: dict[str, dict[str, Any]] = {
    "cell_type_key": {"help": "the column of its obs with the types (default: cell_type)"},
    "reference_layer": {"help": "its layer with the counts, or raw (default: wherever they are)"},
    "min_cells": {"type": int, "help": "types with fewer cells are left out (default: 10)"},
    "n_extra": {"type": _number_or_auto, "help": "free factors for what it lacks, or auto (default: auto)"},
}
METHOD: dict[str, dict[str, Any]] = {
    "max_iter": {"type": int, "help": "the most iterations (default: 1000)"},
    "tol": {"type": float, "help": "the method's tolerance for convergence"},
    "n_starts": {"type": int, "help": "short starts, of which the best is kept (default: 4)"},
    "n_neighbors": {"type": int, "help": "of the neighbors method (default: 10)"},
    "n_points": {"type": int, "help": "inducing points; this and the next three imply --method inducing"},
    "n_samples": {"type": int, "help": "Monte Carlo samples (default: 3)"},
    "batch_size": {"type": int, "help": "observations in a minibatch (default: 512)"},
    "learning_rate": {"type": float, "help": "the first step size (default: 0.06)"},
}
FILTER: dict[str, dict[str, Any]] = {
    "min_counts": {"type": float, "help": "the lowest total that is kept; implies --filter-spots (default: 100)"},
    "keep_off_tissue": {"action": "store_const", "const": True, "help": "spare in_tissue 0; implies --filter-spots"},
    "max_mito": {"type": float, "help": "the highest mitochondrial share; implies --filter-spots (default: 0.2)"},
}
_SHOWN: dict[str, dict[str, Any]] = {
    "all_genes": {"action": "store_true", "help": "also the genes outside the fit, after nsf.tl.extend"},
    "gene_symbols": {"help": "the column of var with the names to show"},
    "key": {"help": "the fit, if there are several"},
    "table_key": FITTING["table_key"],
}
SHARING: dict[str, tuple[str, str, dict[str, dict[str, Any]]]] = {  # what each command does, its output, its flags
    "report": (
        "write a web page of a fit",
        "the .html file to write",
        {"title": {"help": "(default: the input's name)"}} | _SHOWN,
    ),
    "export": (
        "write a fit's tables, and its labels and domains for viewers",
        "the folder to write to",
        {
            "overwrite": {"action": "store_true", "help": "replace files of the same names"},
            "pixel_size": {"type": float, "help": "in the unit of the coordinates (default: Xenium's, or else 1)"},
            **_SHOWN,
        },
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"nsf: error: {message}. See {self.prog} --help.\n")


def flag(name: str) -> str:
    """As the user types it."""
    return f"--{name.replace('_', '-')}"


def given(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of them that the user has set."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def parser() -> argparse.ArgumentParser:
    """Of `nsf` and its commands."""
    root = _Parser(prog="nsf", description="Nonnegative spatial factorization of spatial transcriptomics counts.")
    root.add_argument("--version", action="version", version=f"nsf {nsf.__version__}")
    commands = root.add_subparsers(required=True, dest="command", metavar="{fit,report,export,demo}")
    fit = commands.add_parser("fit", help="fit a model to a file", description="A killed run resumes when run again.")
    fit.allow_abbrev = False  # a new flag would make a script's abbreviation ambiguous
    fit.add_argument(
        "input", type=Path, help="an .h5ad file, a zarr store, or Visium, Xenium, MERSCOPE, CosMx or Stereo-seq output"
    )
    fit.add_argument("-o", "--output", type=Path, required=True, help="the .h5ad file to write")
    fit.add_argument("--plots", type=Path, metavar="DIR", help="also write pictures to this folder")
    fit.add_argument("--report", type=Path, metavar="FILE", help="also write the report to this .html file")
    fit.add_argument("--checkpoint", type=Path, metavar="FILE", help="(default: OUTPUT.checkpoint; removed at the end)")
    fit.add_argument("-q", "--quiet", action="store_true", help="no progress bar and no table")

    data = fit.add_argument_group("before the fit")
    data.add_argument(
        "--bin-size",
        type=int,
        metavar="N",
        help="of Visium HD in micrometers (default: 8), or of Stereo-seq in spots (default: 50)",
    )
    data.add_argument("--gene-symbols", help="the column of var with the symbols, if the genes are named by IDs")
    data.add_argument(
        "--n-top-genes", type=int, help="fit this many most deviant genes (default: those marked, or 2000)"
    )
    data.add_argument("--filter-spots", action="store_true", help="drop shallow, mitochondrial and off-tissue spots")
    model = fit.add_argument_group("the model, as in nsf.tl.nsfh")
    model.add_argument("--model", choices=list(models.LIKELIHOODS), default="nsfh", help="(default: nsfh)")
    learned = "a number, or auto to learn it (default: auto; 20 if real-valued)"
    model.add_argument("-n", "--n-factors", type=_number_or_auto, help=learned)
    model.add_argument("--seed", "--rng", type=int, default=0, help="(default: 0)")
    known = fit.add_argument_group("known cell types, as in nsf.tl.deconvolve")
    known.add_argument(
        "--reference",
        type=Path,
        metavar="FILE",
        help="labelled cells (.h5ad, .zarr), or a table of mean counts (.csv, .tsv)",
    )
    method = fit.add_argument_group("the method, as in nsf.methods")
    method.add_argument("--method", choices=["auto", "neighbors", "inducing"], default="auto", help="(default: auto)")
    after = fit.add_argument_group("after the fit")
    after.add_argument("--purify", action="store_true", help="also write each cell's own counts, as nsf.tl.purify")
    for name, what in {"cell_types": "label the cells", "domains": "divide the tissue"}.items():
        meaning = f"also {what}, as nsf.tl.{name} (default number: auto)"
        after.add_argument(flag(name), type=_number_or_auto, nargs="?", const="auto", metavar="N", help=meaning)
    for group, table in [(data, FILTER), (model, FITTING), (known, REFERENCE), (method, METHOD)]:
        for name, settings in table.items():
            group.add_argument(flag(name), **settings)

    for command, (meaning, output, table) in SHARING.items():
        own = commands.add_parser(command, help=meaning, allow_abbrev=False)
        own.add_argument("input", type=Path, help="an .h5ad file or a zarr store that holds a fit")
        own.add_argument("-o", "--output", type=Path, required=True, help=output)
        for name, settings in table.items():
            own.add_argument(flag(name), **settings)
    commands.add_parser("demo", help="simulate, fit, and write nsf_demo.h5ad, nsf_demo.png and nsf_demo.html")
    return root
