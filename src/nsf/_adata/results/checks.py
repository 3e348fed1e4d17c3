"""The diagnostics of a finished fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from nsf._adata.common.diagnostics import Diagnostic
from nsf._adata.inputs import Input
from nsf._adata.inputs.models import NONNEGATIVE
from nsf._core.model.fitted import Fit
from nsf._core.model.moments import Moments
from nsf._core.model.postprocess import NEGLIGIBLE_SHARE

_FLAT_VARIATION = 0.01  # of a factor's mean: no map would show it
_PLAINLY_SPATIAL, _PLAINLY_NOT = 0.5, 0.2  # shares, so far apart that a factor between them gets no warning


def of_fit(
    source: Input, fit: Fit, moments: Moments, table: pd.DataFrame, params: dict[str, Any]
) -> Iterator[Diagnostic]:
    """Given its factor table."""
    if n_empty := int(np.sum((source.data.size_factors == 0) & ~source.left_out)):
        yield Diagnostic("empty_observations", n_empty, f"{n_empty:,} observations have no counts, and took no part.")
    if n_others := source.adata.n_vars - len(source.genes):
        finding = f"{n_others:,} of the {source.adata.n_vars:,} features are outside the fit."
        yield Diagnostic("other_genes", n_others, finding, "Choose with `mask_var`, or see tl.extend.")
    if params["auto_n_factors"] or params.get("auto_n_extra"):
        yield Diagnostic("n_factors", len(table), f"The data chose the number of factors: {len(table)}.")
    yield convergence(fit.converged, len(fit.elbo), params["method"])
    yield from _foreign_counts(fit, table)
    if params["auto_n_factors"] and len(table) == 1:
        yield Diagnostic(
            "no_programs",
            1,
            "No gene programs were found: beyond their depth, the observations differ by no more than noise. "
            f"The one factor, {table.index[0]}, is just the average profile.",
            "If you expected more, check that the matrix holds raw counts and that `mask_var` leaves in the genes that "
            "vary.",
        )
    elif not (params.get("deconvolved") or params.get("projected")):  # a factor that is absent there is a finding
        for check, text, which in _faults(fit, moments, table, params):
            if n := int(which.sum()):
                finding = f"{n} of the {len(table)} factors {text.format(', '.join(table.index[which]))}."
                yield Diagnostic(check, n, finding, _advice(params["model"]))


def convergence(converged: bool, n_iterations: int, method: str) -> Diagnostic:
    """Every fit has this row."""
    if converged:
        return Diagnostic("converged", n_iterations, f"The fit converged after {n_iterations} iterations.")
    settings = {"neighbors": "methods.Neighbors", "inducing": "methods.Inducing"}.get(method, "tl.mefisto")
    finding = f"The fit has not converged after {n_iterations} iterations, so its factors may still change."
    advice = f"Look at pl.convergence, and raise max_iter in nsf.{settings}."
    return Diagnostic("not_converged", n_iterations, finding, advice)


def _foreign_counts(fit: Fit, table: pd.DataFrame) -> Iterator[Diagnostic]:
    advice = "Roles and importance allow for that, and tl.purify gives each cell's own counts."
    if fit.spill is not None and len(rates := fit.spill.rates[fit.spill.rates > 0]):
        amount = " to ".join(dict.fromkeys(f"{rate:.0%}" for rate in (rates.min(), rates.max())))
        where = (
            f"In {len(rates)} of the {len(fit.spill.rates)} sections, about" if len(fit.spill.rates) > 1 else "About"
        )
        yield Diagnostic("spill", len(rates), f"{where} {amount} of a cell's counts are its neighbors'.", advice)
    if len(shares := table.loc[fit.is_background, "share"]):
        finding = f"A background that no cell makes has {shares.sum():.0%} of the counts: {', '.join(shares.index)}."
        yield Diagnostic("background", len(shares), finding, advice)


def _faults(
    fit: Fit, moments: Moments, table: pd.DataFrame, params: dict[str, Any]
) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each check with its words, and a mask of the factors that fail it."""
    surplus, evidence = np.zeros(len(table), bool), fit.evidence
    if not params["auto_n_factors"]:
        flat = np.sqrt(moments.variance) <= _FLAT_VARIATION * np.abs(moments.mean)
        surplus = (table["share"].to_numpy() < NEGLIGIBLE_SHARE) | (flat & (flat.sum() > 1))  # one is a baseline
        yield "dead_factors", "died ({}): they are flat or explain next to nothing, so their genes mean little", surplus
        if evidence is not None and evidence.is_noise.sum() > 1:
            yield "noise_factors", "cannot be told from noise ({})", evidence.is_noise & ~surplus
            surplus = surplus | evidence.is_noise
    # PNMF leaves space out on purpose, and roles that were learned do not decide the importance.
    if evidence is not None and params["model"] != "pnmf" and not params["auto_n_spatial"]:
        spatial, share = table["spatial"].to_numpy(), evidence.spatial_share
        smooth, rough = share >= _PLAINLY_SPATIAL, (share == 0) & (evidence.spatial_ceiling < _PLAINLY_NOT)
        yield "wrong_roles", "are fitted as nonspatial but are plainly spatial ({})", ~surplus & ~spatial & smooth
        yield "wrong_roles", "are fitted as spatial but plainly are not ({})", ~surplus & spatial & rough


def _advice(model: str) -> str:
    if model not in NONNEGATIVE:
        return "Use fewer factors; tl.compare helps to choose."
    if model == "pnmf":
        return "Use fewer factors, or let the data decide with n_factors='auto'."
    return "Let the data decide the factors and their roles: tl.nsfh with n_factors='auto' and no n_spatial."
