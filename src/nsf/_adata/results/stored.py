"""The stored format: `uns[key]["model"]` as nested dictionaries of plain arrays, numbers and strings.

`FORMAT` names all that is stored. To change it, raise `FORMAT_VERSION`, extend `migration.migrate`, and add a stored
fit of the new version to tests/data.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nsf._adata.results.alignment import Fingerprints
from nsf._core.methods.inducing.field import InducingField
from nsf._core.methods.neighbors.field import KrigingField, PosteriorField
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.model.spill import Spill
from nsf._core.model.uncertainty import Uncertainty
from nsf._core.space.field import Trend
from nsf._core.space.geometry import Frame

FORMAT_VERSION = 3


class StaleError(ValueError):
    """Only the remains of a fit are left."""


@dataclass(frozen=True)
class Stored:
    """A fit, with what ties it to the AnnData that it was made from."""

    fit: Fit
    genes: np.ndarray  # the fitted genes' columns in that AnnData, [J]
    gene_rates: np.ndarray  # their counts for each unit of size factor, [J]
    observation_totals: np.ndarray | None  # over those genes, [N]; None if they are not known
    size_factors: np.ndarray  # [N]
    sections: np.ndarray  # codes, [N]
    batches: np.ndarray  # codes, [N]
    section_names: np.ndarray
    batch_names: np.ndarray
    factor_totals: np.ndarray  # the factors' column sums, [L]
    loading_totals: np.ndarray  # those that scale the loadings: the same, or the reference's after tl.project
    obs: Fingerprints
    var: Fingerprints

    @property
    def gene_totals(self) -> np.ndarray:
        """The fitted genes' counts, [J]."""
        return self.gene_rates * self.size_factors.sum()

    @property
    def depths(self) -> np.ndarray:
        """The observations' counts of those genes, or else what their size factors suggest, [N]."""
        return self.size_factors * self.gene_rates.sum() if self.observation_totals is None else self.observation_totals


_FIELD = "frame trend points edges kernel length_scale amplitude nugget"
FORMAT: dict[str, tuple[type, str]] = {  # by its stored `type`, each class and its entries
    "Stored": (
        Stored,
        "fit genes gene_rates observation_totals size_factors sections batches section_names batch_names "
        "factor_totals loading_totals obs var",
    ),
    "Fit": (Fit, "link posterior loadings batch_terms dispersion field elbo converged uncertainty spill"),
    "Spill": (Spill, "lineages own rates distances"),
    "Posterior": (Posterior, "mean variance"),
    "Uncertainty": (Uncertainty, "level inflation spread overdispersion mixing"),
    "PosteriorField": (PosteriorField, f"{_FIELD} members"),
    "KrigingField": (KrigingField, f"{_FIELD} residual variance"),
    "InducingField": (InducingField, f"{_FIELD} whitened_mean whitened_scale"),
    "Frame": (Frame, "origins unit"),
    "Trend": (Trend, "boxes coefficients"),
    "Fingerprints": (Fingerprints, "values names"),
}
_OPTIONAL = dict.fromkeys(["field", "uncertainty", "spill", "observation_totals"])


def dump(value: Any) -> Any:
    """An object of the format as a dictionary."""
    for name, (kind, entries) in FORMAT.items():
        if type(value) is kind:
            items = {entry: dump(getattr(value, entry)) for entry in entries.split()}
            return {"type": name} | {entry: item for entry, item in items.items() if item is not None}
    return value


def load(entry: dict[str, Any], key: str) -> Stored:
    """The model in `uns[key]`."""
    try:
        return _build(entry["model"])
    except (KeyError, TypeError) as error:
        raise StaleError(f"The stored model in adata.uns[{key!r}] is incomplete ({error}). Fit again.") from error


def _build(value: Any) -> Any:
    if not isinstance(value, dict):
        return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value
    kind, entries = FORMAT[value["type"]]
    return kind(**{entry: _build((_OPTIONAL | value)[entry]) for entry in entries.split()})
