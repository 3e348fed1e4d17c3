"""What goes into a fit: from an AnnData and arguments to a checked dataset and model."""

from nsf._adata.inputs.reading import Input, among, read

__all__ = ["Input", "among", "read"]
