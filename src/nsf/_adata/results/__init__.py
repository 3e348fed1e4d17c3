"""What comes out of a fit: its slots and its stored format, and the way back from them."""

from nsf._adata.results.result import Result, read

__all__ = ["Result", "read"]
