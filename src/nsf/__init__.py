"""Nonnegative spatial factorization of spatial transcriptomics counts, for AnnData."""

from importlib.metadata import version as _version

from nsf import datasets, get, methods, pl, pp, tl

__all__ = ["datasets", "get", "methods", "pl", "pp", "tl"]
__version__ = _version("nsf")
