"""Colors that can be told apart. The first ones stay the same however many follow."""

from itertools import product

import numpy as np
import pandas as pd

from nsf._adata.common import frames
from nsf._adata.results import Result, keys
from nsf._adata.results import labels as reader

GRAY = 0.92  # of what has no color: light, but not the white around the tissue

_STRONG, _GRAY_AND_PALE = [0, 2, 4, 6, 8, 18, 12, 16, 10], [14, 1, 3, 5, 7, 9, 19, 13, 17, 11, 15]  # of tab20
N_PLAIN = len(_STRONG)  # so many can be matched to a legend at a glance
# From linear RGB to the cones, and on to Oklab (Ottosson 2020), where distance is what the eye sees.
_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_OKLAB = np.array([[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]])


def colors(n: int, *, pale: bool = True) -> np.ndarray:
    """[n, 3]. Where a color fades to gray, a `pale` one would pass for a faded strong one."""
    from matplotlib import colormaps

    chosen = list(colormaps["tab20"](_STRONG + _GRAY_AND_PALE * pale)[:n, :3])
    if len(chosen) == n:
        return np.array(chosen)
    others = np.array(list(product(np.linspace(0, 1, 11), repeat=3)))
    seen = _perceived(others)
    lightness, chroma = seen[:, 0], np.hypot(seen[:, 1], seen[:, 2])
    gaps = np.linalg.norm(seen[:, None] - _perceived(np.array(chosen)), axis=2).min(1)
    gaps[(lightness < 0.3) | (chroma < np.where(lightness > 0.7, 0.15, 0.06))] = 0  # near black, or near the gray
    while len(chosen) < n:  # the one that is farthest from all before it
        chosen.append(others[best := gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(seen - seen[best], axis=1))
    return np.array(chosen)


def of_labels(result: Result, of: reader.Of, labels: pd.Categorical) -> np.ndarray:
    """For each category: the color that scanpy has stored, or else the one that its tool's number has."""
    from matplotlib.colors import is_color_like, to_rgba_array

    *_, slot = keys.derived(result.key, reader.MARKS[of])
    stored = list(frames.loaded(result.adata.uns.get(slot, [])))
    if len(stored) == len(labels.categories) and all(map(is_color_like, stored)):
        return to_rgba_array(stored)[:, :3]
    numbers = reader.numbers(result, of, labels)
    return colors(numbers.max() + 1)[numbers]


def by_name(result: Result, of: reader.Of) -> dict[str, str]:
    """Those of the domains or labels, as `as_hex` has them."""
    labels = reader.read(result, of)
    return dict(zip(frames.text(labels.categories), as_hex(of_labels(result, of, labels)), strict=True))


def as_hex(palette: np.ndarray) -> list[str]:
    """As "#rrggbb"."""
    from matplotlib.colors import to_hex

    return list(map(to_hex, palette))


def _perceived(rgb: np.ndarray) -> np.ndarray:
    return np.cbrt(rgb**2.2 @ _CONES.T) @ _OKLAB.T
