"""Factors, labels and genes along the distance from a border: their tests, and their curves."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from nsf._adata.inputs.design import is_continuous
from nsf._adata.results.study import Study
from nsf._core.analysis.nearby import trends
from nsf._core.analysis.nearby.borders import Border
from nsf._core.analysis.nearby.changes import Changes
from nsf._core.analysis.nearby.neighbors import Neighbors
from nsf._core.model.evidence import COLUMNS

_N_BINS = 12  # of a curve, on the wider side
_FEWEST = 20  # observations on one side of a sample's border, to draw a line through
_MOST_OF_A_SIDE = 0.95  # the few that lie farther would lever the line


class Features(NamedTuple):
    """What is followed, as a share of the depth of some of the observations."""

    of: str
    group: str
    names: np.ndarray  # [J]
    values: sp.csr_array | np.ndarray  # [N, J]
    depths: np.ndarray  # 0 where they are not followed, [N]
    sources: sp.csr_array | None = None  # of spill

    @property
    def rows(self) -> pd.DataFrame:
        """As a table names them."""
        return pd.DataFrame({"of": self.of, "group": self.group, "name": self.names})


class Along(NamedTuple):
    """In spacings."""

    study: Study
    cells: Neighbors
    border: Border
    farthest: float

    def reach(self, sign: int) -> float:
        """How far the inside (−1) or the outside (1) is followed."""
        own = sign * self.border.distances[sign * self.border.distances > 0]
        return min(self.farthest, np.quantile(own, _MOST_OF_A_SIDE, method="higher")) if len(own) else 0

    def table(self, features: list[Features]) -> pd.DataFrame:
        """What can be tested."""
        names = ["of", "group", "name", "side", *["condition", "reference"] * self.study.compares]
        parts = [*self._side("inside", -1, features), *self._side("outside", 1, features)]
        empty = pd.DataFrame(dict.fromkeys(names, np.zeros(0, object)) | dict.fromkeys(COLUMNS, np.zeros(0)))
        return pd.concat(parts or [empty], ignore_index=True)

    def _side(self, side: str, sign: int, features: list[Features]) -> Iterator[pd.DataFrame]:
        reach, (distances, feet, doubt) = self.reach(sign), self.border
        units = self.study.by_unit(np.flatnonzero(is_in := (sign * distances > 0) & (sign * distances <= reach)))
        codes, nearness = np.zeros(len(distances), int), np.zeros(len(distances))
        for rows in filter(len, units):
            codes[rows] = trends.stretches(self.cells.points[rows], feet[rows], self.cells.sections[rows], reach)

        def changes(each: Features, rows: np.ndarray) -> Changes | None:
            if len(rows) < _FEWEST:
                return None
            own = {"nearness": nearness[rows], "codes": codes[rows], "depths": each.depths[rows].astype(float)}
            return trends.trend(each.values, each.sources, rows, **own)

        for each in features:
            # A border that was drawn around labels would give them, and their factors, a trend beside it.
            is_used = is_in & (each.depths > 0) & (sign * distances > doubt * (each.of != "gene"))
            if is_used.any():
                near, far = np.quantile(sign * distances[is_used], [1 / 4, 3 / 4])  # the middles of the two halves
                nearness[is_in] = (far - sign * distances[is_in]) / max(far - near, 1)
                found = [changes(each, rows[is_used[rows]]) for rows in units]
                yield from self.study.tables(each.rows.assign(side=side), found)

    def curves(self, features: list[Features], spacing: float) -> dict[str, Any]:
        """The plain shares in bins of distance, for each group of samples."""
        (low, high), distances, plan = map(self.reach, (-1, 1)), self.border.distances, self.study.plan
        width = max(low / _N_BINS, high / _N_BINS, 1)
        first, n_bins = -np.ceil(low / width), int(np.ceil(low / width) + np.ceil(high / width))
        has_groups = plan is not None and not is_continuous(plan.condition)
        conditions = plan.condition.array if plan and has_groups else pd.Categorical([""] * self.study.n_units)
        rows, n_lines = np.flatnonzero((distances >= -low) & (distances <= high)), len(conditions.categories)
        bins = (distances[rows] // width - first).clip(0, n_bins - 1).astype(int)
        bins += n_bins * conditions.codes[self.study.units[rows]].astype(int)
        shares = [trends.profile(each.values, rows, bins, n_lines * n_bins, each.depths[rows]) for each in features]
        return {
            "features": pd.concat([each.rows for each in features], ignore_index=True),
            "conditions": conditions.categories.to_numpy(object),
            "distances": spacing * width * (first + 0.5 + np.arange(n_bins)),
            "shares": np.vstack(shares, dtype=np.float32).reshape(-1, n_lines, n_bins),
        }
