"""Fitting the models, and working with a fit."""

from nsf.tl._annotate import annotate
from nsf.tl._cell_types import cell_types
from nsf.tl._colocalization import colocalization
from nsf.tl._compare import compare
from nsf.tl._deconvolve import deconvolve
from nsf.tl._differential import differential
from nsf.tl._distance import distance
from nsf.tl._domains import domains
from nsf.tl._enrich import enrich
from nsf.tl._extend import extend
from nsf.tl._fit import keep_interrupted
from nsf.tl._neighborhood_genes import neighborhood_genes
from nsf.tl._nonnegative import nsf, nsfh, pnmf
from nsf.tl._predict import predict
from nsf.tl._project import project
from nsf.tl._purify import purify
from nsf.tl._real_valued import fa, mefisto, rsf
from nsf.tl._rename import rename
from nsf.tl._set_aside import set_aside
from nsf.tl._spatial_genes import spatial_genes
from nsf.tl._stability import stability

__all__ = [
    "annotate",
    "cell_types",
    "colocalization",
    "compare",
    "deconvolve",
    "differential",
    "distance",
    "domains",
    "enrich",
    "extend",
    "fa",
    "keep_interrupted",
    "mefisto",
    "neighborhood_genes",
    "nsf",
    "nsfh",
    "pnmf",
    "predict",
    "project",
    "purify",
    "rename",
    "rsf",
    "set_aside",
    "spatial_genes",
    "stability",
]
