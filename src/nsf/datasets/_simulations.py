import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import options
from nsf._core.runtime import memory

_SPATIAL_LEVEL, _NONSPATIAL_LEVEL, _BACKGROUND = 11.0, 9.0, 0.1  # these and the next are the paper's
_NONSPATIAL_FREQUENCY = 0.2  # of the observations
_SHAPE = 10  # of the negative binomial

# Each picture holds its four shapes side by side.
_GGBLOCKS = """
...... ...... ###... ....#.
...... ...... ##.... ....#.
...... ...... #..... ...###
.#.... ...### ...... ......
###... ...#.# ...... ......
.#.... ...### ...... ......
"""
_QUILT = """
............ ############ #..........# ....####....
.####..####. #####..##### .#........#. ....####....
.####..####. ####....#### ..#......#.. ....####....
.####..####. ###......### ...#....#... ....####....
.####..####. ##........## ....#..#.... ####....####
............ #..........# .....##..... ####....####
............ #..........# .....##..... ####....####
.####..####. ##........## ....#..#.... ####....####
.####..####. ###......### ...#....#... ....####....
.####..####. ####....#### ..#......#.. ....####....
.####..####. #####..##### .#........#. ....####....
............ ############ #..........# ....####....
"""


def ggblocks(*, side: int = 30, n_genes: int = 500, n_nonspatial: int = 3, rng: options.Seed = 0) -> AnnData:
    """Simulate counts from four shapes that do not overlap.

    Each gene follows one shape, with mean 11 inside it and 0.1 outside. It also follows one nonspatial factor, which
    adds 9 at a random fifth of the spots and 0.1 elsewhere. Counts are negative binomial with shape 10.

    Parameters
    ----------
    side
        The spots lie on a grid of `side` × `side`.
    n_genes
        Number of genes.
    n_nonspatial
        Number of nonspatial factors; may be 0.
    rng
        Seed or generator.

    Returns
    -------
    Counts in `X` and coordinates in `obsm["spatial"]`. The truth is in `obsm["true_factors"]` (0 or 1, the four shapes
    first) and `varm["true_loadings"]`. Depth does not vary, so `obs["size_factor"]` is 1.

    Examples
    --------
    >>> nsf.datasets.ggblocks().shape
    (900, 500)
    """
    return _simulate(_GGBLOCKS, side, n_genes, n_nonspatial, rng)


def quilt(*, side: int = 36, n_genes: int = 500, n_nonspatial: int = 3, rng: options.Seed = 0) -> AnnData:
    """Simulate counts from four shapes that overlap.

    All else, also the parameters, is as in :func:`~nsf.datasets.ggblocks`.

    Returns
    -------
    Counts in `X`, with `obsm["spatial"]`, `obsm["true_factors"]`, `varm["true_loadings"]` and `obs["size_factor"]`.

    Examples
    --------
    >>> nsf.datasets.quilt(n_nonspatial=0).obsm["true_factors"].shape
    (1296, 4)
    """
    return _simulate(_QUILT, side, n_genes, n_nonspatial, rng)


def _simulate(picture: str, side: int, n_genes: int, n_nonspatial: int, rng: options.Seed) -> AnnData:
    shapes = np.array([[list(row) for row in line.split()] for line in picture.strip().splitlines()]) == "#"
    options.check_whole("side", side, len(shapes))
    options.check_whole("n_genes", n_genes, 1)
    options.check_whole("n_nonspatial", n_nonspatial, 0)
    n_values = (side**2 + n_nonspatial) * (n_genes + n_nonspatial)
    memory.require(40.0 * n_values, "This simulation", "Lower side, n_genes or n_nonspatial.")
    random = np.random.default_rng(options.seed(rng))

    y, x = np.divmod(np.arange(side**2), side)
    factors = shapes[y * len(shapes) // side, :, x * len(shapes) // side]
    loadings = (_SPATIAL_LEVEL - _BACKGROUND) * np.eye(4)[random.integers(4, size=n_genes)]
    background = _BACKGROUND
    if n_nonspatial:
        factors = np.hstack([factors, random.random((side**2, n_nonspatial)) < _NONSPATIAL_FREQUENCY])
        members = np.eye(n_nonspatial)[random.integers(n_nonspatial, size=n_genes)]
        loadings = np.hstack([loadings, (_NONSPATIAL_LEVEL - _BACKGROUND) * members])
        background += _BACKGROUND
    mean = factors @ loadings.T + background
    return AnnData(
        random.negative_binomial(_SHAPE, _SHAPE / (_SHAPE + mean)).astype(np.float32),
        obs=pd.DataFrame({"size_factor": 1.0}, index=[f"spot_{i}" for i in range(side**2)]),
        var=pd.DataFrame(index=[f"gene_{j}" for j in range(n_genes)]),
        obsm={"spatial": np.column_stack([x, y]).astype(float), "true_factors": factors.astype(float)},
        varm={"true_loadings": loadings},
    )
