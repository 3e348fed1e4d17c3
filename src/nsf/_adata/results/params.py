"""A fit's arguments in `uns`. One that was not set is stored as the empty string.

anndata writes `None` as a null element, which neither its versions before 0.12 nor the readers in R can open.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import yaml

from nsf._adata.common.options import unset
from nsf._adata.inputs import models
from nsf._core.methods.settings import Method
from nsf._core.model.definition import Model
from nsf._core.space.kernels import COEFFICIENTS

_OPTIONAL = ("size_factors", "library_key", "batch_key", "length_scale")  # anndata before 0.12 drops a `None`


class Params(dict[str, Any]):
    """Looking up an argument that was not set gives `None`, which programs written for nsf 0.1.0 test for.

    Whatever walks over the items, as anndata does to write or load them, finds the empty string.
    """

    def __getitem__(self, name: str) -> Any:
        return unset(super().__getitem__(name))

    def get(self, name: str, default: Any = None) -> Any:
        """As in a lookup."""
        return unset(super().get(name, default))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Params":
        return Params(deepcopy(dict(self.items()), memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self.items()),)  # so that a pickle opens without nsf


def read(params: Mapping[str, Any]) -> dict[str, Any]:
    """As they were at the fit, whether they have been through a file or not."""
    found = {name: value.tolist() if isinstance(value, np.ndarray) else unset(value) for name, value in params.items()}
    older = {"panel_key": "auto", "importance_by_share": bool(found.get("auto_n_spatial"))}
    return dict.fromkeys(_OPTIONAL) | older | found


def storable(params: Mapping[str, Any]) -> dict[str, Any]:
    """What goes into `uns`."""
    filled = {name: "" if value is None else value for name, value in params.items()}
    return Params(filled) if _HAS_WRITER else filled


def renewed(entry: Mapping[str, Any]) -> dict[str, Any]:
    """A stored fit, of any version, as it is stored now."""
    return {**entry, "params": storable(read(entry["params"]))}


def of_model(name: str, model: Model, method: Method, seed: int) -> dict[str, Any]:
    """Plain values for `uns`."""
    kernel = model.kernel
    return {
        "model": name,
        "n_factors": model.n_factors,
        "n_spatial": model.n_spatial,
        "auto_n_factors": model.learns_number,
        "auto_n_spatial": model.graded,
        "importance_by_share": model.graded or (model.learns_number and name == "nsf"),
        "likelihood": model.likelihood,
        "normalize": model.link != "identity",
        "kernel": kernel
        if isinstance(kernel, str)
        else (kernel if isinstance(kernel, type) else type(kernel)).__name__,
        "length_scale": model.length_scale,
        "method": type(method).__name__.lower(),
        "method_settings": asdict(method),
        "rng": seed,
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
    arguments = {name: params[name] for name in ("n_factors", "likelihood", "n_spatial", "length_scale", "normalize")}
    if learn_again and params.get("auto_n_factors"):
        arguments["n_factors"] = "auto"
    if learn_again and params.get("auto_n_spatial"):
        arguments["n_spatial"] = "auto"
    stored = replace(
        models.model(params["model"], kernel=kernel, **arguments),
        graded=bool(params.get("auto_n_spatial")),
        cell_types=bool(params.get("deconvolved")),
    )
    settings = {name: np.asarray(value).item() for name, value in params["method_settings"].items()}
    return stored, models.METHODS[params["method"]](**settings)


def _register_writer() -> bool:
    """Version 0.12 of anndata writes only the exact types in its registry. That is not public, and may go."""
    try:
        from anndata._io.specs import _REGISTRY

        writers = {store: write for (store, kind, _), write in _REGISTRY.write.items() if kind is dict}
        for store, write in writers.items():
            _REGISTRY.register_write(store, Params, _REGISTRY.write_specs[dict])(write)
    except (ImportError, AttributeError, KeyError, TypeError, ValueError):
        return False
    return bool(writers)


_HAS_WRITER = _register_writer()
# YAML too goes by the exact type. Its dumpers in C are not always built.
for _dumper in filter(None, map(vars(yaml).get, ("SafeDumper", "Dumper", "CSafeDumper", "CDumper"))):
    _dumper.add_representer(Params, lambda dumper, params: dumper.represent_dict({key: params[key] for key in params}))
