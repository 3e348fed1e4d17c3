"""What goes into a fit: from an AnnData and arguments to a checked dataset and model."""

from nsf._adata.inputs.reading import Input, read

__all__ = ["Input", "read"]
