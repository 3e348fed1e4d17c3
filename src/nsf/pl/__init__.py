"""Plots. They import matplotlib when they are called, and leave its settings alone."""

from nsf.pl._colocalization import colocalization
from nsf.pl._compare import compare
from nsf.pl._composite import composite
from nsf.pl._convergence import convergence
from nsf.pl._differential import differential
from nsf.pl._distance import distance
from nsf.pl._enrichment import enrichment
from nsf.pl._factors import factors
from nsf.pl._labels import cell_types, domains
from nsf.pl._loadings import loadings
from nsf.pl._neighborhood_genes import neighborhood_genes
from nsf.pl._proportions import proportions
from nsf.pl._spatial_importance import spatial_importance
from nsf.pl._spill import spill
from nsf.pl._top_genes import top_genes

__all__ = [
    "cell_types",
    "colocalization",
    "compare",
    "composite",
    "convergence",
    "differential",
    "distance",
    "domains",
    "enrichment",
    "factors",
    "loadings",
    "neighborhood_genes",
    "proportions",
    "spatial_importance",
    "spill",
    "top_genes",
]
