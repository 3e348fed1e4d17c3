"""Whether factors follow the depth, the tissue's rim or the edges of the fields of view. All take shares [n, L]."""

from itertools import permutations
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import ndimage

from nsf._core.model.postprocess import correlations
from nsf._core.runtime.arrays import by_code, indicator
from nsf._core.space.nearest import nearest

_N_DEPTHS = 20  # steps of the curve
_LEAST_TREND = 0.15  # a correlation
_NEIGHBORS = 8  # within a pixel's side, so that a pixel holds two or three observations
_MOST_PIXELS = 1000  # along a side
_CLEFT = 2  # pixels: a narrower gap is a chance hole between cells
_STRETCHES, _BANDS = 10, 7  # along a section's side
_FEWEST = 100  # observations in a section; fewer are all rim
_FEWEST_FOR_GRID = 800  # so that a column of pixels has a few in each band
_MARGIN = 0.05  # of a field of view's side
_LEAST_FOLD, _MOST_OF_IT = 3, 2 / 3  # an edge's factor is plainly higher there, and along most of it


class Raster(NamedTuple):
    """The observations in pixels, each section in its own."""

    sections: list[np.ndarray]  # the rows of those that are large enough
    pixels: np.ndarray  # [n, 2]
    inward: np.ndarray  # pixels from the outside; NaN in a section that is too small, [n]
    squares: np.ndarray  # codes of coarse squares, [n]

    @classmethod
    def of(cls, coords: np.ndarray, sections: np.ndarray) -> Self:
        """From coordinates in a plane."""
        large = [rows for rows in by_code(sections) if len(rows) >= _FEWEST and np.ptp(coords[rows], axis=0).all()]
        pixels, inward, squares = np.zeros(coords.shape, int), np.full(len(coords), np.nan), np.zeros(len(coords), int)
        for code, rows in enumerate(large):
            own = coords[rows] - coords[rows].min(0)
            gaps = nearest(own, own[:: len(own) // 1000 + 1], _NEIGHBORS + 1)[0][:, -1]
            pixels[rows] = own // max(np.median(gaps), own.max() / _MOST_PIXELS)
            inward[rows] = _inward(pixels[rows])
            squares[rows] = code * _STRETCHES**2 + _steps(own, _STRETCHES) @ [1, _STRETCHES]
        return cls(large, pixels, inward, squares)


def by_depth(shares: np.ndarray, depths: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part of each factor's variance that the depth explains, and whether it rises with that.

    A region can be shallow, as white matter is. So it is the lesser of two: in all the tissue, and within `places`.
    A kind of cell can be deep. So it is 0 unless the trend goes on among the observations that have most of the factor.
    """
    logs = np.log(depths)[:, None]
    local = [values - _means(values, places)[places] for values in (shares, logs)]
    signs, trends = np.sign((local[0] * local[1]).sum(0)), np.zeros(shares.shape[1])
    for i, own in enumerate(shares.T):
        is_high = own >= np.average(own, weights=own + 1e-300) * (1 - 1e-9)
        trends[i] = correlations(own[is_high, None], logs[is_high]).item()
    return np.minimum(_explained(shares, logs), _explained(*local)) * (signs * trends > _LEAST_TREND), signs > 0


def at_rim(shares: np.ndarray, raster: Raster) -> np.ndarray:
    """How many times as high each factor is in the outermost pixels as deep inside. 0 unless that is plain."""
    if not raster.sections:
        return np.zeros(shares.shape[1])
    is_inner = raster.inward >= max(np.nanmedian(raster.inward), 2)
    return _along(shares, raster.inward <= 1, is_inner, raster.squares)


def at_edges(shares: np.ndarray, coords: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The same at the edges of known fields of view."""
    by_field = pd.DataFrame(coords).groupby(fields)
    low, high = by_field.transform("min").to_numpy(), by_field.transform("max").to_numpy()
    # Where the tissue ends within a field, so does its box. A whole field tells how large all are.
    sides = np.quantile(high - low, 0.75, axis=0) + 1e-300
    gaps = np.where(high - low > 0.9 * sides, np.minimum(coords - low, high - coords) / sides, np.inf).min(1)
    return _along(shares, gaps < _MARGIN, np.isfinite(gaps) & (gaps > 3 * _MARGIN), fields)


def on_grid(shares: np.ndarray, raster: Raster) -> np.ndarray:
    """The same on lines that cross the tissue along both axes, which give away fields that no column names."""
    is_on, is_inside = np.zeros(shares.shape, bool), raster.inward > 1
    for rows in raster.sections:
        if len(rows := rows[is_inside[rows]]) >= _FEWEST_FOR_GRID:
            (by_x, n_x), (by_y, n_y) = (_lines(shares[rows], pixels) for pixels in permutations(raster.pixels[rows].T))
            is_on[rows] = (by_x | by_y) & (n_x > 0) & (n_y > 0) & (n_x + n_y > 2)  # a cross is no grid
    is_on &= (shares * is_on).sum(0) > shares[is_inside].sum(0) / 3  # scattered cells make a few lines by chance
    columns = zip(shares.T, is_on.T, strict=True)
    return np.array([_along(own[:, None], on, ~on & is_inside, raster.squares)[0] for own, on in columns])


def _along(shares: np.ndarray, is_edge: np.ndarray, is_inner: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """A layer or a focus that touches an edge is high in only some of its stretches."""
    if not (is_edge.any() and is_inner.any()):
        return np.zeros(shares.shape[1])
    edge, inner, codes = shares[is_edge].mean(0), shares[is_inner].mean(0) + 1e-9, stretches[is_edge]
    is_high = _means(shares[is_edge], codes) > np.maximum(2 * inner, edge / 3)
    return np.where((edge > _LEAST_FOLD * inner) & (is_high[codes].mean(0) > _MOST_OF_IT), edge / inner, 0)


def _lines(shares: np.ndarray, pixels: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Which observations are in a column of pixels where a factor has a ridge in most bands, and in how many lines.

    None count unless one crosses the middle half: a layer that runs around the tissue is straight at its sides.
    """
    columns, bands = pixels[0] - pixels[0].min(), _steps(pixels[1], _BANDS)
    n_columns = columns.max() + 1
    n_ridges, n_bands = np.zeros((n_columns, shares.shape[1])), np.zeros((n_columns, 1))
    for rows in filter(len, by_code(bands)):
        filled, codes = np.unique(columns[rows], return_inverse=True)
        means = pd.DataFrame(_means(shares[rows], codes))
        around = means.rolling(n_columns // 2 + 1, min_periods=1, center=True).quantile(1 / 3)
        n_ridges[filled] += (means > np.maximum(2 * around, shares.mean(0))).to_numpy()
        n_bands[filled] += 1
    is_line = (n_ridges > _MOST_OF_IT * n_bands) & (n_bands > 2)
    n_lines = (np.diff(is_line, axis=0, prepend=False) & is_line).sum(0)
    return is_line[columns], n_lines * is_line[n_columns // 4 : -n_columns // 4].any(0)


def _inward(pixels: np.ndarray) -> np.ndarray:
    places, filled = tuple(pixels.T + _CLEFT + 1), np.zeros(pixels.max(0) + 2 * _CLEFT + 3, bool)
    filled[places] = True
    tissue = ndimage.binary_fill_holes(ndimage.binary_closing(filled, np.ones((3, 3)), _CLEFT))
    return ndimage.distance_transform_cdt(tissue)[places]


def _steps(values: np.ndarray, n: int) -> np.ndarray:
    """Which of `n` equal steps of its column's range each value is in."""
    return np.minimum(n * (values - values.min(0)) / (np.ptp(values, axis=0) + 1e-300), n - 1).astype(int)


def _explained(values: np.ndarray, by: np.ndarray) -> np.ndarray:
    steps = np.searchsorted(np.quantile(by, np.arange(1, _N_DEPTHS) / _N_DEPTHS), by[:, 0])
    rest = values - _means(values, steps)[steps]
    n_free = len(values) - len(np.unique(steps))
    return 1 - ((rest**2).sum(0) / n_free + 1e-12) / (values.var(0) + 1e-12) if n_free else np.zeros(values.shape[1])


def _means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return indicator(codes, codes.max() + 1, 1 / np.bincount(codes)[codes]) @ values
