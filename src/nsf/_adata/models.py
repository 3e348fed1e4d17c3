"""From the arguments of a fitting function to a model and a method, and back from stored parameters."""

from dataclasses import asdict
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from nsf._adata import options
from nsf._core.methods.settings import Mefisto, Method
from nsf._core.model.definition import Link, Model
from nsf._core.space.kernels import COEFFICIENTS
from nsf.methods import Inducing, Neighbors

NONNEGATIVE = ("nsfh", "nsf", "pnmf")
LIKELIHOODS = {  # the default first
    **dict.fromkeys(NONNEGATIVE, ("poisson", "nb", "gaussian")),
    "rsf": ("gaussian",),
    "fa": ("gaussian",),
    "mefisto": ("gaussian", "poisson"),
}
_METHODS: dict[str, type[Method]] = {"neighbors": Neighbors, "inducing": Inducing, "mefisto": Mefisto}


def model(
    name: str,
    n_factors: int,
    likelihood: str,
    n_spatial: int | None = None,
    kernel: Any = "matern32",
    length_scale: float | None = None,
    normalize: bool = True,
) -> Model:
    """The checked model."""
    options.check_whole("n_factors", n_factors, 1)
    options.check_choice("likelihood", likelihood, LIKELIHOODS[name])
    if n_spatial is None:
        n_spatial = {"nsfh": (n_factors + 1) // 2, "pnmf": 0, "fa": 0}.get(name, n_factors)
    options.check_whole("n_spatial", n_spatial, 0, n_factors)
    if isinstance(kernel, str) or not (isinstance(kernel, type) or hasattr(kernel, "matrix")):
        options.check_choice("kernel", kernel, COEFFICIENTS)
    if length_scale is not None and not (
        isinstance(length_scale, Real) and isfinite(length_scale) and length_scale > 0
    ):
        raise ValueError(f"length_scale must be a positive number, or None to learn it, not {length_scale!r}.")
    link: Link = "exp" if name in NONNEGATIVE else "log1p" if normalize else "identity"
    if (name, likelihood) == ("mefisto", "poisson"):
        link = "softplus"
    kernel = "rbf" if name == "mefisto" else kernel
    return Model(int(n_factors), int(n_spatial), link, likelihood, kernel, length_scale and float(length_scale))


def method(choice: Any, model: Model) -> Method:
    """The method's settings. "auto" is the neighbors method wherever it covers the model."""
    obstacle = None
    if model.nonnegative and model.likelihood == "gaussian":
        obstacle = "a nonnegative model with likelihood='gaussian'"
    elif not isinstance(model.kernel, str):
        obstacle = "a TFP kernel"
    if not isinstance(choice, Neighbors | Inducing | Mefisto):
        options.check_choice("method", choice, ("auto", "neighbors", "inducing"))
        choice = _METHODS[("inducing" if obstacle else "neighbors") if choice == "auto" else choice]()
    if isinstance(choice, Neighbors) and obstacle:
        raise ValueError(f"The neighbors method cannot fit {obstacle}. Use method='inducing' or 'auto'.")
    if isinstance(choice, Mefisto):
        from nsf._core.methods.mefisto.solver import load_mofapy2

        load_mofapy2()
    return choice


def to_params(name: str, model: Model, method: Method, seed: int) -> dict[str, Any]:
    """Plain values for `uns`."""
    kernel = model.kernel
    return {
        "model": name,
        "n_factors": model.n_factors,
        "n_spatial": model.n_spatial,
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


def from_params(params: dict[str, Any]) -> tuple[Model, Method]:
    """The model and method of a stored fit. A TFP kernel comes back by its class name, with default parameters."""
    kernel = params["kernel"]
    if kernel not in COEFFICIENTS:
        from nsf._core.methods.inducing.backend import tfp

        if (kernel := getattr(tfp.math.psd_kernels, kernel, None)) is None:
            raise ValueError(f"The kernel {params['kernel']} is not part of TFP, so this fit cannot be repeated.")
    arguments = {name: params[name] for name in ("n_factors", "likelihood", "n_spatial", "length_scale", "normalize")}
    stored = model(params["model"], kernel=kernel, **arguments)
    settings = {name: np.asarray(value).item() for name, value in params["method_settings"].items()}
    return stored, _METHODS[params["method"]](**settings)
