"""What a user should hear before trusting a fit."""

from typing import Any

import numpy as np
import pandas as pd

from nsf._adata.common import options
from nsf._core.model.fitted import Fit
from nsf._core.model.moments import Moments

_DEAD_SHARE = 1e-4
_FLAT_VARIATION = 0.01
_PLAINLY_SPATIAL, _PLAINLY_NOT = 0.5, 0.2  # shares
_SEVERAL = 2


def warn(fit: Fit, moments: Moments, table: pd.DataFrame, params: dict[str, Any]) -> None:
    """One warning if the fit has not converged, and one if its factors do not suit the data."""
    if not fit.converged:
        method = {"neighbors": "methods.Neighbors", "inducing": "methods.Inducing"}.get(params["method"], "tl.mefisto")
        options.warn(
            f"The fit has not converged after {len(fit.elbo)} iterations, so its factors may still change. "
            f"Look at pl.convergence, and raise max_iter in nsf.{method}."
        )
    if params["auto_n_factors"] and len(table) == 1:
        options.warn(
            "No gene programs were found: beyond their depth, the observations differ by no more than noise. "
            f"The one factor, {table.index[0]}, is just the average profile. If you expected more, check that the "
            "matrix holds raw counts and that `mask_var` leaves in the genes that vary."
        )
    elif params.get("deconvolved") or params.get("projected"):  # a factor that is absent there is a finding
        return
    elif faults := _faults(fit, moments, table, params):
        options.warn(" ".join([*faults, _cure(params)]))


def _faults(fit: Fit, moments: Moments, table: pd.DataFrame, params: dict[str, Any]) -> list[str]:
    faults, surplus = {}, np.zeros(len(table), bool)
    evidence = fit.evidence
    if not params["auto_n_factors"]:
        flat = np.sqrt(moments.variance) <= _FLAT_VARIATION * np.abs(moments.mean)
        surplus = (table["share"].to_numpy() < _DEAD_SHARE) | (flat & (flat.sum() > 1))  # one flat factor is a baseline
        faults["died ({}): they are flat or explain next to nothing, so their genes mean little"] = surplus
        if evidence is not None and evidence.is_noise.sum() >= _SEVERAL:
            faults["cannot be told from noise ({})"] = evidence.is_noise & ~surplus
            surplus = surplus | evidence.is_noise
    # PNMF leaves space out on purpose, and roles that were learned do not decide the importance.
    if evidence is not None and params["model"] != "pnmf" and not params["auto_n_spatial"]:
        spatial, share = table["spatial"].to_numpy(), evidence.spatial_share
        smooth, rough = share >= _PLAINLY_SPATIAL, (share == 0) & (evidence.spatial_ceiling < _PLAINLY_NOT)
        faults["are fitted as nonspatial but are plainly spatial ({})"] = ~surplus & ~spatial & smooth
        faults["are fitted as spatial but plainly are not ({})"] = ~surplus & spatial & rough
    return [
        f"{which.sum()} of the {len(table)} factors {text.format(', '.join(table.index[which]))}."
        for text, which in faults.items()
        if which.any()
    ]


def _cure(params: dict[str, Any]) -> str:
    if params["model"] not in ("nsfh", "nsf", "pnmf"):
        return "Use fewer factors; tl.compare helps to choose."
    if params["model"] == "pnmf":
        return "Use fewer factors, or let the data decide with n_factors='auto'."
    return "Let the data decide the factors and their roles: tl.nsfh with n_factors='auto' and no n_spatial."
