"""A fit's results in the files that other programs open."""

from nsf._export._folder import export

__all__ = ["export"]
