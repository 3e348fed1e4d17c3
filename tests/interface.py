"""The public interface as plain data: names, arguments, slots and flags. data/interface.json is its record."""

import dataclasses
import inspect
import io
import re
import typing
from collections.abc import Mapping
from contextlib import redirect_stdout, suppress
from functools import cache
from importlib import metadata
from operator import attrgetter
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from tqdm import tqdm

import nsf
from nsf._cli.flags import parser

RECORD = Path(__file__).parent / "data" / "interface.json"
_DOWNLOADS = ("gene_ontology", "panglaodb", "st_breast", "visium_dlpfc", "xenium_brain")
NEED_FILES = {"read", "report", "export", *(f"datasets.{name}" for name in _DOWNLOADS)}  # these have tests of their own


def public_names():
    functions = [name for name, value in vars(nsf).items() if inspect.isfunction(value) and not name.startswith("_")]
    return functions + [f"{module}.{name}" for module in nsf.__all__ for name in getattr(nsf, module).__all__]


def find(name):
    return attrgetter(name)(nsf)


def signature(name):
    """Its arguments with their defaults and choices, as text."""
    parameters = inspect.signature(find(name)).parameters.values()
    plain = [p.replace(annotation=_literals(p.annotation) or p.empty) for p in parameters]
    return str(inspect.Signature(plain))


def choices(name):
    """Each value that an argument offers beside its default."""
    parameters = inspect.signature(find(name)).parameters.values()
    return [{p.name: choice} for p in parameters for choice in _literals(p.annotation) if choice != p.default]


def _literals(annotation):
    members = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return list(members)
    return [choice for member in members for choice in _literals(member)]


def flags():
    """Those of `nsf fit`, as its help spells them."""
    with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
        parser().parse_args(["fit", "--help"])
    return sorted(set(re.findall(r"(?m)(?:^  |, )(--?[a-z][a-z-]*)", printed.getvalue())))


def extras():
    return sorted(metadata.metadata("nsf").get_all("Provides-Extra"))


def section():
    adata = nsf.datasets.ggblocks(side=6, n_genes=40)
    del adata.obs["size_factor"]
    adata.obs["day"] = ["a", "b"] * 18
    return adata


@cache
def _fitted():
    adata = nsf.tl.nsfh(section(), 4, n_spatial=2, batch_key="day", progress=False, copy=True)
    nsf.tl.stability(adata, n_runs=1, progress=False)
    nsf.tl.enrich(adata, _gene_sets(adata))
    return adata


def _gene_sets(adata):
    return {name: list(genes) for name, genes in nsf.get.top_genes(adata).items()}


def _interrupted():
    adata = section()
    with mock.patch.object(tqdm, "update", side_effect=KeyboardInterrupt):
        try:
            nsf.tl.nsfh(adata, 4, n_spatial=2)
        except KeyboardInterrupt:
            return adata
    raise AssertionError("The fit was not interrupted.")


def example(name):
    """Fresh arguments for a call that writes every slot that the function can write."""
    parameters = inspect.signature(find(name)).parameters
    match name:
        case "tl.keep_interrupted":
            return {"adata": _interrupted()}
        case "tl.compare":
            return {"adata": section(), "models": "nsf", "n_factors": 2}
        case "pl.compare":
            return {"table": nsf.tl.compare(**example("tl.compare"))}
        case "tl.project":
            return {"adata": _fitted().copy(), "new": section()}
        case "tl.stability":
            return {"adata": nsf.tl.nsfh(section(), 4, n_spatial=2, copy=True)}
        case "tl.rename":
            return {"adata": nsf.tl.cell_types(example("get.domains")["adata"], 2, copy=True), "names": {1: "a"}}
        case "tl.set_aside":
            return {"adata": _fitted().copy(), "factors": 1}
        case "get.domains" | "pl.domains" | "get.outlines":
            return {"adata": nsf.tl.domains(_fitted(), 2, scale=0, copy=True)}
        case "get.cell_types" | "pl.cell_types" | "pl.spill":
            return {"adata": nsf.tl.cell_types(_fitted(), 2, copy=True)}
        case "get.pseudobulk":
            return {"adata": _fitted().copy(), "sample_key": "day", "factor": 1, "min_counts": 0}
        case "get.samples":
            return {"adata": nsf.tl.cell_types(example("get.domains")["adata"], 2, copy=True), "sample_key": "day"}
        case "tl.differential":
            adata = example("get.samples")["adata"]
            adata.obs["mouse"] = list("abcd") * 9
            return {"adata": adata, "condition": "day", "sample_key": "mouse"}
        case "pl.differential":
            nsf.tl.differential(**(arguments := example("tl.differential")))
            return {"adata": arguments["adata"]}
        case "tl.neighborhood_genes" | "tl.colocalization" | "tl.distance":
            adata = _fitted().copy()
            adata.obs["nsfh_label"] = ["c"] * 12 + ["d"] * 24
            return {"adata": adata, "min_cells": 2} | ({"to": "c"} if name == "tl.distance" else {})
        case "pl.neighborhood_genes" | "pl.colocalization" | "pl.distance":
            find(tool := name.replace("pl.", "tl."))(**(arguments := example(tool)))
            return {"adata": arguments["adata"]}
        case "tl.deconvolve":
            return {"adata": section(), "reference": nsf.get.loadings(_fitted(), style="lda")}
        case "tl.annotate":
            return example("tl.deconvolve") | {"adata": _fitted().copy()}
        case "get.proportions" | "pl.proportions":
            return {"adata": nsf.tl.deconvolve(**example("tl.deconvolve"), n_extra=0, copy=True)}
        case "tl.enrich":
            return example("tl.stability") | {"gene_sets": _gene_sets(_fitted())}
    if "n_factors" in parameters:
        return {"adata": section(), "n_factors": 2} | ({"batch_key": "day"} if name == "tl.nsfh" else {})
    if "adata" in parameters:
        return {"adata": _fitted().copy() if "key" in parameters else section()}
    return {}


def results(name, **options):
    """Call the example, with these further arguments. Lists what the call returns and what it adds to its data."""
    arguments = example(name) | options
    data = {argument: value for argument, value in arguments.items() if isinstance(value, AnnData)}
    before = set(_outline("", data))
    returned = find(name)(**arguments)
    return sorted(set(_outline("", data | {"returns": returned})) - before)


def _outline(path, value):
    """A line for each part of a value: where it is, and what kind of thing."""
    if isinstance(value, AnnData):
        kind, parts = "AnnData", {slot: getattr(value, slot) for slot in ("X", "obs", "var", "obsm", "varm", "uns")}
        parts |= {f"layers/{name}": sp.csr_array(layer).toarray() for name, layer in value.layers.items() if name}
    elif isinstance(value, pd.DataFrame):
        kind, parts = "table", dict(value.items())
    elif isinstance(value, Mapping):
        # What is inside a stored model belongs to the format, which has its own versions and tests.
        kind, parts = "mapping", {} if path.endswith("/model") else {key: value[key] for key in value}
    elif dataclasses.is_dataclass(value):
        kind, parts = type(value).__name__, dataclasses.asdict(value)
    else:
        kind, parts = _kind(value), {}
    if path:
        yield f"{path[1:]}: {kind}"
    for key, part in parts.items():
        yield from _outline(f"{path}/{key}", part)


def _kind(value):
    if value is None:
        return "None"
    array = np.asarray(value)
    kind = {"b": "bool", "i": "int", "u": "int", "f": "float"}.get(array.dtype.kind, "text")
    return f"{kind} [{array.ndim}-d]" if array.ndim else kind
