"""One HTML page of a fit, for someone who does not run Python."""

from nsf._report._page import report

__all__ = ["report"]
