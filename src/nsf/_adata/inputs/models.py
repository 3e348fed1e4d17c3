"""From the arguments of a fitting function to a model and a method."""

from dataclasses import replace
from math import inf
from numbers import Real
from typing import Any

from nsf._adata.common import options
from nsf._core.methods.training import Mefisto, Method
from nsf._core.model.definition import FREE_NUGGET, SMOOTH, FactorPrior, Link, Model
from nsf._core.space.kernels import COEFFICIENTS
from nsf.methods import Inducing, Neighbors

MOST_FACTORS = 1000  # more than any reference has types
NONNEGATIVE = ("nsfh", "nsf", "pnmf")
LIKELIHOODS = {  # the default first
    **dict.fromkeys(NONNEGATIVE, ("poisson", "nb", "gaussian")),
    "rsf": ("gaussian",),
    "fa": ("gaussian",),
    "mefisto": ("gaussian", "poisson"),
}
METHODS: dict[str, type[Method]] = {"neighbors": Neighbors, "inducing": Inducing, "mefisto": Mefisto}


def model(
    name: str,
    n_factors: int | str,
    likelihood: str,
    n_spatial: int | str | None = None,
    kernel: Any = "matern32",
    length_scale: float | None = None,
    normalize: bool = True,
    spill: bool = True,
) -> Model:
    """The checked model."""
    options.check_choice("likelihood", likelihood, LIKELIHOODS[name])
    sized, length_scale = _sized(name, n_factors, n_spatial), options.unset(length_scale)
    if isinstance(kernel, str) or not (isinstance(kernel, type) or hasattr(kernel, "matrix")):
        options.check_choice("kernel", kernel, COEFFICIENTS)
    if length_scale is not None and not (isinstance(length_scale, Real) and 0 < float(length_scale) < inf):
        raise ValueError(f"length_scale must be a positive number, or None to learn it, not {length_scale!r}.")
    link: Link = "exp" if name in NONNEGATIVE else "log1p" if normalize else "identity"
    if (name, likelihood) == ("mefisto", "poisson"):
        link = "softplus"
    kernel = "rbf" if name == "mefisto" else kernel
    length_scale = length_scale and float(length_scale)
    sized = replace(sized, seeks_spill=bool(spill) and name in NONNEGATIVE)
    return replace(sized, link=link, likelihood=likelihood, kernel=kernel, length_scale=length_scale)


def _sized(name: str, n_factors: Any, n_spatial: Any) -> Model:
    """A model with its numbers of factors, and what of them it learns."""
    learns_number = options.is_auto(n_factors)
    learns_roles = name == "nsfh" and (n_spatial is None or options.is_auto(n_spatial))
    if not learns_number:
        options.check_whole("n_factors", n_factors, 1, MOST_FACTORS, or_auto=name in NONNEGATIVE)
    elif name not in NONNEGATIVE:
        raise ValueError(
            f"n_factors='auto' is for tl.nsfh, tl.nsf and tl.pnmf. Pass a number to tl.{name}, such as the one that "
            "tl.nsfh(adata) finds or that tl.compare recommends."
        )
    total = 1 if learns_number else int(n_factors)
    if name != "nsfh" or learns_roles:
        n_spatial = 0 if name in ("pnmf", "fa") else total
    else:
        options.check_whole("n_spatial", n_spatial, 0, MOST_FACTORS if learns_number else total, or_auto=True)
        total = int(n_spatial) + 1 if learns_number else total
    factor = FactorPrior(spatial=True, kernel=FREE_NUGGET if learns_roles else SMOOTH)
    return Model((factor,), learns_roles=learns_roles, learns_number=learns_number).with_factors(total, int(n_spatial))


def method(choice: Any, model: Model) -> Method:
    """The method's settings. "auto" is the neighbors method wherever it covers the model."""
    obstacle = None
    if model.nonnegative and model.likelihood == "gaussian":
        obstacle = "a nonnegative model with likelihood='gaussian'"
    elif not isinstance(model.kernel, str):
        obstacle = "a TFP kernel"
    if not isinstance(choice, Neighbors | Inducing | Mefisto):
        options.check_choice("method", choice, ("auto", "neighbors", "inducing"))
        choice = METHODS[("inducing" if obstacle else "neighbors") if choice == "auto" else choice]()
    if isinstance(choice, Neighbors) and obstacle:
        raise ValueError(f"The neighbors method cannot fit {obstacle}. Use method='inducing' or 'auto'.")
    # A missing library is reported before the counts are read.
    if isinstance(choice, Inducing):
        import nsf._core.methods.inducing.backend  # noqa: F401
    if isinstance(choice, Mefisto):
        from nsf._core.methods.mefisto.solver import load_mofapy2

        load_mofapy2()
    return choice
