"""What comes out of a fit: its slots and its stored format, and the way back from them."""

from nsf._adata.results.finding import read
from nsf._adata.results.result import Result

__all__ = ["Result", "read"]
