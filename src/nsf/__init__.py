"""Nonnegative spatial factorization of spatial transcriptomics counts, for AnnData."""

from importlib.metadata import version as _version

from nsf import datasets, get, methods, pl, pp, tl
from nsf._export import export as export
from nsf._read import read as read
from nsf._report import report as report

__all__ = ["datasets", "get", "methods", "pl", "pp", "tl"]  # the modules alone, so `import *` hides nobody's `read`
__version__ = _version("nsf")
