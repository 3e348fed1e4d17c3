"""Between AnnData and arrays: what goes into a fit, what comes out, and files."""

from nsf._adata.files.legacy import let_anndata_read_record_arrays

let_anndata_read_record_arrays()
