"""Saved objects, and the folders that come off the instruments."""

from nsf._adata.files.readers.layouts import read_input

__all__ = ["read_input"]
