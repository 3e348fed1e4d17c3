"""Files from Seurat's converter, whose `raw/var` is a record array. anndata 0.12 and 0.13 refuse to open them."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from nsf._adata.common import frames


def let_anndata_read_record_arrays() -> None:
    """For the whole process. It changes only what was an error, and nothing if anndata has its own way by then."""
    with suppress(ImportError, AttributeError):  # the converter of tables is not public
        from anndata._core.aligned_df import _gen_dataframe as as_table

        refuse = as_table.dispatch(object)

        def convert(records: np.ndarray, *arguments: Any, **options: Any) -> pd.DataFrame:
            if records.dtype.names is None:
                return refuse(records, *arguments, **options)
            columns = {name: records[name] for name in records.dtype.names}
            texts = {
                name: frames.text(column).to_numpy() for name, column in columns.items() if column.dtype.kind in "SO"
            }
            return as_table(columns | texts, *arguments, **options)

        if as_table.dispatch(np.ndarray) is refuse:
            as_table.register(np.ndarray, convert)
