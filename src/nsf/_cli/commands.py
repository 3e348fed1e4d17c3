"""The commands, each under its name."""

import inspect
import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from anndata import AnnData

import nsf
from nsf._adata import results
from nsf._adata.common import tables
from nsf._adata.common.options import check_whole, tell
from nsf._adata.files import saving
from nsf._adata.files.readers import capture_areas, read_input, references
from nsf._adata.inputs import coordinates, models
from nsf._adata.inputs.genes import names_of
from nsf._cli.flags import FILTER, FITTING, METHOD, REFERENCE, SHARING, flag, given
from nsf._core.runtime.files import check_writable, replacing
from nsf._report._page import check_path as check_report
from nsf.tl._cell_types import MOST_TYPES
from nsf.tl._domains import MOST_DOMAINS

_MAPS, _CHARTS = ("factors", "spatial_importance"), ("loadings", "convergence")


def fit(options: Namespace) -> None:
    """Whatever could stop the result from being written is looked at before the fit."""
    function = options.model if options.reference is None else "deconvolve"
    arguments, maps = _arguments(options, function), _MAPS + ("proportions",) * (options.reference is not None)
    maps += ("cell_types",) * (options.cell_types is not None)
    maps += ("domains",) * (options.domains is not None)
    _check_tools(options)
    if options.report is not None:
        check_report(options.report)
    _check_paths(options.output, arguments.get("checkpoint"), options.plots)
    if options.reference is not None:
        if options.reference.resolve() == options.output.resolve():
            raise ValueError("The output would replace the reference. Name another file.")
        arguments["reference"] = references.read(options.reference)
    data = read_input(options.input, bin_size=options.bin_size)
    adata = tables.table(data, options.table_key)
    names_of(adata, options.gene_symbols)
    if capture_areas.are_several(adata) and options.model != "mefisto":  # that has one section, and refuses overlap
        arguments.setdefault("library_key", capture_areas.COLUMN)
    saving.prepare(adata, options.output)
    if options.plots is not None:
        options.plots.mkdir(parents=True, exist_ok=True)
        for name in maps + _CHARTS:
            check_writable(options.plots / f"{name}.png")

    arguments = _with_columns(arguments, adata)
    _preprocess(adata, options, arguments)
    has_coordinates = coordinates.present(adata, arguments.get("spatial_key", "spatial"))
    for name in ("purify", "domains"):
        if getattr(options, name) and not (tables.is_spatialdata(data) or has_coordinates):
            raise ValueError(f"--{name} needs coordinates, and there are none. Name them with --spatial-key.")
    getattr(nsf.tl, function)(data, **arguments)
    key = options.key_added or function
    if options.purify:
        nsf.tl.purify(adata, key=key, n_jobs=options.n_jobs)
    if options.cell_types is not None:
        nsf.tl.cell_types(adata, options.cell_types, key=key, n_jobs=options.n_jobs)
    refusal = None
    if options.domains is not None:
        try:
            nsf.tl.domains(adata, options.domains, key=key, rng=options.seed, n_jobs=options.n_jobs)
        except ValueError as error:  # only the fit can show that there are none, and it must not be lost
            refusal, maps = error, maps[:-1]
    try:
        saving.write(adata, options.output)
    except OSError as error:
        raise OSError(f"{error} Make room or mend that, and run the same command again.") from error
    if "checkpoint" in arguments:
        arguments["checkpoint"].unlink(missing_ok=True)

    shown = {"key": key, "gene_symbols": options.gene_symbols}
    if options.plots is not None:
        has_coordinates = results.read(adata, key, None).has_coordinates
        for name in maps * has_coordinates + _CHARTS:
            _draw(adata, name, options.plots / f"{name}.png", **shown)
    written = [options.output]
    if options.report is not None:
        written.append(nsf.report(adata, options.report, title=_title(options.input), **shown))
    if not options.quiet:
        _summarize(adata, written, **shown)
    if refusal:
        raise ValueError(f"{options.output} has the fit, but no domains. {refusal}")


def report(options: Namespace) -> None:
    """Of a saved fit."""
    check_report(options.output)
    arguments: dict[str, Any] = {"title": _title(options.input)} | given(options, SHARING["report"][2])
    _print(f"Wrote {nsf.report(read_input(options.input), options.output, **arguments)}")


def export(options: Namespace) -> None:
    """Of a saved fit."""
    written = nsf.export(read_input(options.input), options.output, **given(options, SHARING["export"][2]))
    _print("\n".join(f"Wrote {path}" for path in written))


def demo(_: Namespace) -> None:
    """Simulate, fit, and write to the current folder."""
    output, picture, page = (Path(f"nsf_demo.{suffix}") for suffix in ("h5ad", "png", "html"))
    check_writable(output)
    adata = nsf.datasets.quilt()
    nsf.tl.nsfh(adata)
    nsf.tl.domains(adata)
    saving.write(adata, output)
    _draw(adata, "factors", picture)
    _summarize(adata, [output, picture, nsf.report(adata, page, title="A simulated tissue")])


def _title(path: Path) -> str:
    """Space Ranger calls every sample's folder "outs"."""
    path = path.absolute()
    return path.parent.name if path.name == "outs" else path.name.removesuffix(".h5ad")


def _arguments(options: Namespace, function: str) -> dict[str, Any]:
    """Those of that function of `tl`."""
    arguments, settings = given(options, ["n_factors", *FITTING, *REFERENCE]), given(options, METHOD)
    if options.reference is None:
        if unused := list(given(options, REFERENCE)):
            raise ValueError(f"{flag(unused[0])} needs --reference. Add that, or leave it out.")
    elif options.model != "nsfh" or "n_factors" in arguments:
        raise ValueError("With --reference the factors are its cell types. Leave out --model and -n; see --n-extra.")
    if options.model == "mefisto":  # it has its own method, which cannot be stopped midway
        arguments |= settings | given(options, ["checkpoint"])
        arguments |= {} if options.method == "auto" else {"method": options.method}
    else:
        arguments["checkpoint"] = options.checkpoint or options.output.with_name(f"{options.output.name}.checkpoint")
        arguments["method"] = _method(options, settings)
    if unused := sorted(set(arguments) - set(inspect.signature(getattr(nsf.tl, function)).parameters)):
        chosen = f"--model {options.model}" if options.reference is None else "--reference"
        raise ValueError(f"{flag(unused[0])} does not apply to {chosen}. Leave it out.")
    if options.n_top_genes is not None and options.mask_var is not None:
        raise ValueError("--n-top-genes and --mask-var both choose the genes. Leave one of them out.")
    return arguments | {"rng": options.seed, "progress": not options.quiet}


def _method(options: Namespace, settings: dict[str, Any]) -> Any:
    model = models.model(options.model, 1, options.likelihood or models.LIKELIHOODS[options.model][0])
    implies_inducing = not set(settings) <= {field.name for field in fields(nsf.methods.Neighbors)}
    kind = type(models.method("inducing" if options.method == "auto" and implies_inducing else options.method, model))
    if foreign := sorted(set(settings) - {field.name for field in fields(kind)}):
        other = "inducing" if kind is nsf.methods.Neighbors else "neighbors"
        raise ValueError(f"{flag(foreign[0])} belongs to --method {other}, which the other options rule out. Drop one.")
    return kind(**settings)


def _with_columns(arguments: dict[str, Any], adata: AnnData) -> dict[str, Any]:
    """A word that is no key itself may be "none", or several columns with commas, also as a message prints them."""
    arguments = dict(arguments)
    for name, keys in {"mask_var": adata.var, "size_factors": adata.obs, "panel_key": adata.obs}.items():
        if (word := arguments.get(name, "")).lower() == "none" and word not in keys:
            arguments[name] = None
    for name in ("spatial_key", "library_key", "batch_key", "panel_key"):
        keys = adata.obsm if name == "spatial_key" else adata.obs
        if "," in (word := arguments.get(name) or "") and word not in keys:
            arguments[name] = [part.strip(" []'\"") for part in word.split(",")]
    return arguments


def _check_tools(options: Namespace) -> None:
    """What would refuse only after the fit."""
    if (options.purify or options.cell_types is not None) and options.model not in models.NONNEGATIVE:
        raise ValueError(f"--purify and --cell-types need a nonnegative model, unlike --model {options.model}.")
    if options.purify and options.spill is False:
        raise ValueError("--purify removes the spill that --no-spill does not look for. Leave one of them out.")
    if options.cell_types is not None and options.reference is not None:
        raise ValueError("With --reference the cells get its labels. Leave out --cell-types.")
    for name, most in {"cell_types": MOST_TYPES, "domains": MOST_DOMAINS}.items():
        if (number := getattr(options, name)) not in (None, "auto"):
            check_whole(flag(name), number, 1, most, or_auto=True)


def _check_paths(output: Path, checkpoint: Path | None, plots: Path | None) -> None:
    if output.suffix != ".h5ad":
        raise ValueError(f"The output is an AnnData file, so its name must end in .h5ad, unlike {output}.")
    check_writable(output)
    if checkpoint is not None and checkpoint.resolve() == output.resolve():
        raise ValueError("The checkpoint is removed at the end, so it cannot be the output. Name another file.")
    if plots is not None and plots.resolve().is_relative_to(output.resolve()):
        raise ValueError(f"--plots would make a folder of the output {output}. Name another folder.")


def _preprocess(adata: AnnData, options: Namespace, arguments: dict[str, Any]) -> None:
    counts, limits = given(options, ["layer", "check_values"]), given(options, FILTER)
    if options.filter_spots or limits:
        n_before = adata.n_obs
        nsf.pp.filter_spots(adata, gene_symbols=options.gene_symbols, **limits, **counts)
        if adata.n_obs < n_before and options.output.exists() and options.output.samefile(options.input):
            raise ValueError(
                f"The filter drops {n_before - adata.n_obs:,} of the {n_before:,} spots, which would be lost if the "
                "output replaced the input. Name another file with -o."
            )
        if adata.n_obs < n_before:
            tell(f"The filter dropped {n_before - adata.n_obs:,} of {n_before:,} spots, and {adata.n_obs:,} are left.")
    if options.n_top_genes is not None:
        groups = {name: arguments[name] for name in ("batch_key", "panel_key") if name in arguments}
        nsf.pp.highly_deviant_genes(adata, n_top_genes=options.n_top_genes, **groups, **counts)


def _draw(adata: AnnData, name: str, path: Path, **shown: Any) -> None:
    import matplotlib.pyplot as plt

    plot = getattr(nsf.pl, name)
    figure = plot(adata, return_fig=True, **{k: v for k, v in shown.items() if k in inspect.signature(plot).parameters})
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150)
    plt.close(figure)


def _summarize(adata: AnnData, written: list[Path], **shown: Any) -> None:
    table = nsf.get.summary(adata, **shown).drop(columns="flag_reasons", errors="ignore")
    _print(f"{table.to_string(float_format='{:.3g}'.format, na_rep='')}\nWrote {' and '.join(map(str, written))}")


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # a cluster's locale may not have the letters in a name
    print(text.encode(encoding, "backslashreplace").decode(encoding))
