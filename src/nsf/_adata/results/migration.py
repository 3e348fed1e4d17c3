"""Fits that earlier releases have stored, brought to the current format. Nothing else knows what those lack."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsf._adata.common import diagnostics
from nsf._adata.results import checks, params
from nsf._adata.results.stored import FORMAT_VERSION

_LATER_PARAMS = {"panel_key": "auto", "auto_n_factors": False, "auto_n_spatial": False, "spill": False}
_UNSET = dict.fromkeys(["size_factors", "library_key", "batch_key", "length_scale"])  # anndata 0.11 drops a `None`
_EXTREME_EFFECT = 10.0  # a technical effect hardly ever comes near that


def migrate(stored: Mapping[str, Any], key: str) -> dict[str, Any]:
    """`uns[key]` as this version would have it. The AnnData keeps its own until a tool adds to the fit."""
    if (version := int(stored["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f"The fit {key!r} has format version {version}, and this nsf reads up to version {FORMAT_VERSION}. "
            "It was written by a newer nsf: upgrade."
        )
    arguments = _UNSET | _LATER_PARAMS | dict(stored["params"])
    arguments.setdefault("importance_by_share", bool(arguments["auto_n_spatial"]))
    entry = {**stored, "params": params.storable(arguments), "format_version": FORMAT_VERSION}
    if version < 2:
        entry["factors"] = entry["factors"].assign(spatial_share=np.nan)
    if version < 3:
        for labels, codes in [("domains", "domain_codes"), ("cell_types", "label_codes")]:
            if labels in entry:  # with no record of how they were written, they count as the user's
                entry.setdefault(codes, np.full(len(entry["model"]["size_factors"]), -1))
        fit, was_bounded = entry["model"]["fit"], entry["params"].pop("bounded_effects", False)
        rows = [checks.convergence(bool(fit["converged"]), len(fit["elbo"]), entry["params"]["method"])]
        if not was_bounded and fit["link"] == "exp":
            rows += _extreme_effects(fit["batch_terms"])
        entry["diagnostics"] = diagnostics.table(rows)
    return entry


def _extreme_effects(effects: np.ndarray) -> list[diagnostics.Diagnostic]:
    """Up to 0.2.0 batch effects had no bounds, and extreme ones turn a factor into other genes."""
    relative = effects / np.median(effects, axis=1, keepdims=True)  # what raises all genes alike changes no factor
    n_genes = int((np.maximum(relative, 1 / relative) > _EXTREME_EFFECT).any(0).sum()) if len(effects) > 1 else 0
    finding = (
        f"This fit is from an earlier nsf, and has extreme batch effects, from {effects.min():.2g} to "
        f"{effects.max():.3g}. A factor may then stand for other genes in each batch, and its shares may say the "
        "opposite of the counts."
    )
    row = diagnostics.Diagnostic("extreme_batch_effects", n_genes, finding, "Fit again before you compare batches.")
    return [row] if n_genes else []
