"""The flow of a fit whose factors are the types of a reference."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nsf._core import finishing
from nsf._core.fitting import Ranking, Task
from nsf._core.methods.checkpoint import Checkpoint
from nsf._core.methods.neighbors.pace import OF_TYPES
from nsf._core.methods.neighbors.sharding import tiles_of
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.methods.training import Solver
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import States
from nsf._core.model.fitted import Fit
from nsf._core.reference.atlas import Atlas
from nsf._core.reference.calibration import Calibration, weighted
from nsf._core.reference.matching import gene_weights
from nsf._core.selection.assessment import assess
from nsf.methods import Neighbors


@dataclass(frozen=True)
class Deconvolution(Task):
    """The model has a factor for each type. The evidence of its fit says which that is, and the extra ones follow."""

    atlas: Atlas = field(kw_only=True)
    n_extra: int | None = field(kw_only=True)  # `None` to learn it

    def _check_number(self) -> None:
        """Known profiles can be told apart in a single observation."""

    @property
    def _options(self) -> bytes:
        return self.atlas.sums.tobytes() + repr(self.n_extra).encode()

    def _begin(self, data: Dataset, label: str | None, saved: Checkpoint | None) -> tuple[Solver, Ranking]:
        assert isinstance(self.method, Neighbors)
        # A negative binomial has its own account of how cells differ, and of what abundant genes are worth.
        is_poisson = self.model.likelihood == "poisson"
        weights = gene_weights(data.totals.by_gene) if is_poisson else np.ones(data.counts.shape[1])
        if saved and saved.search:
            calibration = Calibration(**saved.search)
        else:
            atlas, n_types = self.atlas.of_genes(self._genes), self.atlas.n_types
            states = atlas.states() if is_poisson else States(atlas.profiles, np.arange(n_types), np.ones(n_types))
            calibration = Calibration.of(data, states, weights, self.n_extra, self.seed, label)
            if saved:
                saved.save_search(vars(calibration))
        model = self.model.with_factors(len(calibration.factor_rates))
        self._check_memory(model)
        solver = NeighborsSolver(
            weighted(data, weights),
            model,
            self.method,
            calibration.reference,
            calibration.outline(model),
            pace=OF_TYPES,
            tiles=tiles_of(data, model),
            shallow=data.shallowness > 1,
            fetch=self.fetch,
        )
        return solver, partial(self._weighed, data, weights)

    def _weighed(self, data: Dataset, weights: np.ndarray, fit: Fit) -> tuple[Fit, finishing.Order]:
        fit = replace(fit, loadings=fit.loadings / weights[:, None])
        evidence = assess(data, fit, self.seed, thorough=True, seek_noise=False, has_rare=True)
        evidence = replace(evidence, origin=np.arange(fit.loadings.shape[1]))
        return finishing.ranked(replace(fit, evidence=evidence), data, self.model)
