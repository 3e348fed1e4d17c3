"""Results as tables."""

from nsf.get._factors import factors, factors_adata
from nsf.get._genes import batch_effects, loadings, top_genes
from nsf.get._labels import cell_types, domains
from nsf.get._outlines import outlines
from nsf.get._proportions import proportions
from nsf.get._pseudobulk import pseudobulk
from nsf.get._samples import samples
from nsf.get._summary import diagnostics, spill, summary

__all__ = [
    "batch_effects",
    "cell_types",
    "diagnostics",
    "domains",
    "factors",
    "factors_adata",
    "loadings",
    "outlines",
    "proportions",
    "pseudobulk",
    "samples",
    "spill",
    "summary",
    "top_genes",
]
