"""A fit's arguments in `uns`. One that was not set is stored as the empty string.

anndata writes `None` as a null element, which neither its versions before 0.12 nor the readers in R can open.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from nsf._adata.common import options
from nsf._adata.inputs import models
from nsf._core.methods.training import Job, Method
from nsf._core.model.definition import CELL_TYPE, FREE_NUGGET, SMOOTH, Model
from nsf._core.space.kernels import COEFFICIENTS

_INCIDENTAL = ("adata", "key", "table_key", "n_jobs")
_NAMES = ("string", "integer", "empty")  # kinds of list


def read(params: Mapping[str, Any]) -> dict[str, Any]:
    """As they were at the fit, whether they have been through a file or not."""
    return {
        name: value.tolist() if isinstance(value, np.ndarray) else options.unset(value)
        for name, value in params.items()
    }


def storable(params: Mapping[str, Any]) -> dict[str, Any]:
    """What goes into `uns`."""
    return {name: "" if value is None else value for name, value in params.items()}


def plain(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a test that say what it did, and that are words, numbers or lists of names."""
    kept = dict[str, Any]()
    for name, value in arguments.items():
        if name in _INCIDENTAL or isinstance(value, Mapping | pd.DataFrame):  # those hold shapes
            continue
        if np.isscalar(value):
            kept[name] = value
        elif pd.api.types.is_list_like(value) and pd.api.types.infer_dtype(list(value)) in _NAMES:
            kept[name] = [str(each) for each in value]
    return kept


def of_model(name: str, model: Model, job: Job) -> dict[str, Any]:
    """Plain values for `uns`."""
    kernel = model.kernel if isinstance(model.kernel, str | type) else type(model.kernel)
    return {
        "model": name,
        "n_factors": model.n_factors,
        "n_spatial": model.n_spatial,
        "auto_n_factors": model.learns_number,
        "auto_n_spatial": model.has_free_nuggets,
        "importance_by_share": model.counts_by_share,
        "spill": model.seeks_spill,
        "likelihood": model.likelihood,
        "normalize": model.link != "identity",
        "kernel": kernel if isinstance(kernel, str) else kernel.__name__,
        "length_scale": model.length_scale,
        "method": type(job.method).__name__.lower(),
        "method_settings": asdict(job.method),
        "rng": job.seed,
    }


def to_model(params: dict[str, Any], *, learn_again: bool = False) -> tuple[Model, Method]:
    """The model and method of a stored fit, with the numbers that "auto" found unless they are to be learned again.

    A TFP kernel comes back by its class name, with default parameters.
    """
    kernel = params["kernel"]
    if kernel not in COEFFICIENTS:
        from nsf._core.methods.inducing.backend import tfp

        if (kernel := getattr(tfp.math.psd_kernels, kernel, None)) is None:
            raise ValueError(f"The kernel {params['kernel']} is not part of TFP, so this fit cannot be repeated.")
    arguments = {
        name: params[name] for name in ("n_factors", "likelihood", "n_spatial", "length_scale", "normalize", "spill")
    }
    arguments |= {name: "auto" for name in ("n_factors", "n_spatial") if learn_again and params[f"auto_{name}"]}
    model = models.model(params["model"], kernel=kernel, **arguments)
    bounds = CELL_TYPE if params.get("deconvolved") else FREE_NUGGET if params["auto_n_spatial"] else SMOOTH
    settings = {name: np.asarray(value).item() for name, value in params["method_settings"].items()}
    model = model.with_factors(model.n_factors, model.n_spatial, kernel=bounds)
    return model, models.METHODS[params["method"]](**settings)
