"""Preprocessing, as in the paper. The models also run without it."""

from nsf.pp._filter_spots import filter_spots
from nsf.pp._highly_deviant_genes import highly_deviant_genes
from nsf.pp._size_factors import size_factors

__all__ = ["filter_spots", "highly_deviant_genes", "size_factors"]
