"""The command line, for cluster jobs."""

import argparse
import inspect
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import anndata as ad

import nsf
from nsf._adata import models, results
from nsf._adata.files import read_input
from nsf._core.runtime.files import check_writable, replacing
from nsf._core.space.kernels import COEFFICIENTS


def _number_or_auto(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor auto") from None


_PLOTS = ("factors", "spatial_importance", "loadings", "convergence")
_FIT_OPTIONS: dict[str, dict[str, Any]] = {  # passed on under the same name
    "n_spatial": {"type": _number_or_auto, "help": "how many of the factors are spatial, or auto (default: half)"},
    "likelihood": {"choices": models.LIKELIHOODS["nsfh"], "help": "(default: poisson; gaussian for rsf and fa)"},
    "kernel": {"choices": list(COEFFICIENTS), "help": "(default: matern32)"},
    "length_scale": {"type": float, "help": "fixed, in the unit of the coordinates (default: learned)"},
    "layer": {"help": "the layer with the counts (default: X)"},
    "spatial_key": {"help": "the coordinates in obsm (default: spatial)"},
    "library_key": {"help": "the column of obs with the sections"},
    "batch_key": {"help": "the column of obs with the batches"},
    "key_added": {"help": "the key of the results (default: the model's name)"},
    "n_jobs": {"type": int, "help": "cores to use (default: all)"},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"nsf: error: {message}. See {self.prog} --help.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives one line and a nonzero exit status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            options.command(options)
    except KeyboardInterrupt:
        _say("interrupted", "run the same command again to resume")
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, FloatingPointError) as error:
        _say("error", error)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="nsf", description="Nonnegative spatial factorization of spatial transcriptomics counts.")
    parser.add_argument("--version", action="version", version=f"nsf {nsf.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{fit,demo}")
    commands.add_parser("demo", help="simulate, fit, and write nsf_demo.h5ad and nsf_demo.png").set_defaults(
        command=_demo
    )
    fit = commands.add_parser("fit", help="fit a model to a file", description="A killed run resumes when run again.")
    fit.set_defaults(command=_fit)
    fit.add_argument("input", type=Path, help="an .h5ad file or a Space Ranger folder")
    fit.add_argument("-o", "--output", type=Path, required=True, help="the .h5ad file to write")
    fit.add_argument("--model", choices=[*models.NONNEGATIVE, "rsf", "fa"], default="nsfh", help="(default: nsfh)")
    fit.add_argument(
        "-n", "--n-factors", type=_number_or_auto, default=20, help="a number, or auto to learn it (default: 20)"
    )
    for name, settings in _FIT_OPTIONS.items():
        fit.add_argument(f"--{name.replace('_', '-')}", **settings)
    fit.add_argument("--method", choices=["auto", "neighbors", "inducing"], default="auto", help="(default: auto)")
    fit.add_argument("--n-points", type=int, help="inducing points; implies --method inducing (default: 2000)")
    fit.add_argument("--max-iter", type=int, help="the most iterations (default: 1000)")
    fit.add_argument("--tol", type=float, help="the method's tolerance for convergence")
    fit.add_argument(
        "--n-top-genes", type=int, help="fit this many most deviant genes (default: those marked, or 2000)"
    )
    fit.add_argument(
        "--filter-spots", action="store_true", help="drop spots under 100 counts or over 20%% mitochondrial"
    )
    fit.add_argument("--seed", type=int, default=0, help="(default: 0)")
    fit.add_argument("--plots", type=Path, metavar="DIR", help="also write pictures to this folder")
    fit.add_argument("--checkpoint", type=Path, metavar="FILE", help="(default: OUTPUT.checkpoint; removed at the end)")
    fit.add_argument("-q", "--quiet", action="store_true", help="no progress bar and no table")
    return parser


def _fit(options: argparse.Namespace) -> None:
    function = getattr(nsf.tl, options.model)
    arguments = {name: value for name in _FIT_OPTIONS if (value := getattr(options, name)) is not None}
    if unused := sorted(set(arguments) - set(inspect.signature(function).parameters)):
        raise ValueError(f"--{unused[0].replace('_', '-')} does not apply to --model {options.model}. Leave it out.")
    method = _method(options)
    if options.output.suffix != ".h5ad":
        raise ValueError(f"The output is an AnnData file, so its name must end in .h5ad, unlike {options.output}.")
    check_writable(options.output)
    checkpoint = options.checkpoint or options.output.with_name(f"{options.output.name}.checkpoint")
    if checkpoint.resolve() == options.output.resolve():
        raise ValueError("The checkpoint is removed at the end, so it cannot be the output. Name another file.")

    adata = read_input(options.input)
    if options.plots is not None:
        options.plots.mkdir(parents=True, exist_ok=True)
        check_writable(options.plots / "factors.png")
    if options.filter_spots:
        nsf.pp.filter_spots(adata, layer=options.layer)
    if options.n_top_genes is not None:
        nsf.pp.highly_deviant_genes(adata, n_top_genes=options.n_top_genes, layer=options.layer)
    arguments |= {"method": method, "rng": options.seed, "checkpoint": checkpoint, "progress": not options.quiet}
    function(adata, options.n_factors, **arguments)
    _write(adata, options.output)
    checkpoint.unlink(missing_ok=True)

    key = options.key_added or options.model
    if options.plots is not None:
        has_coordinates = results.read(adata, key, None).params["spatial_key"] in adata.obsm
        for name in _PLOTS if has_coordinates else _PLOTS[2:]:
            _draw(adata, key, name, options.plots / f"{name}.png")
    if not options.quiet:
        _report(adata, key, options.output)


def _method(options: argparse.Namespace) -> Any:
    settings = {
        name: value for name in ("n_points", "max_iter", "tol") if (value := getattr(options, name)) is not None
    }
    if "n_points" in settings and options.method == "neighbors":
        raise ValueError("--n-points belongs to --method inducing. Leave one of them out.")
    model = models.model(options.model, options.n_factors, options.likelihood or models.LIKELIHOODS[options.model][0])
    return type(models.method("inducing" if "n_points" in settings else options.method, model))(**settings)


def _demo(_: argparse.Namespace) -> None:
    output, picture = Path("nsf_demo.h5ad"), Path("nsf_demo.png")
    check_writable(output)
    adata = nsf.datasets.quilt()
    nsf.tl.nsfh(adata, "auto")
    _write(adata, output)
    _draw(adata, "nsfh", "factors", picture)
    _report(adata, "nsfh", output, picture)


def _write(adata: ad.AnnData, path: Path) -> None:
    with replacing(path) as temporary, ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(temporary)


def _draw(adata: ad.AnnData, key: str, name: str, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure = getattr(nsf.pl, name)(adata, key=key, return_fig=True)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150)
    plt.close(figure)


def _report(adata: ad.AnnData, key: str, *written: Path) -> None:
    table = nsf.get.summary(adata, key=key).to_string(float_format="{:.3g}".format, na_rep="")
    encoding = sys.stdout.encoding or "utf-8"  # a cluster's locale may not have the letters in a name
    print(f"{table}\nWrote {' and '.join(map(str, written))}".encode(encoding, "backslashreplace").decode(encoding))


def _say(kind: str, message: object) -> None:
    print(f"nsf: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
