"""What all of `_adata` needs: plain arguments, messages, tables and their columns. It knows no fit."""

from nsf._adata.common.options import Columns, Seed
from nsf._adata.common.tables import Data

__all__ = ["Columns", "Data", "Seed"]  # the types of public arguments
