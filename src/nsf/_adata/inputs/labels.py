"""The names that a reference gives its types."""

from typing import Any

import numpy as np
import pandas as pd

from nsf._adata.common import frames
from nsf._adata.inputs.genes import GAPS
from nsf._adata.inputs.models import MOST_FACTORS

# Such cells are of all types. A numbered "Unknown 2" is a cluster, and stays. Negative codes are gaps of pandas and R.
_NO_TYPE = (
    r"(?:(?:un|not.?|non.?)(?:known|assigned|label+ed|annotated|classified|determined|defined|identified|specified"
    r"|available|applicable)|no.(?:label|match)|missing|ambiguous|doublet|multiplet|low.?quality|native)"
    r"(?:s|.cells?|.(?:cell.?)?type)?|cell|#n/a|n\.[ad]\.|-\d+(?:\.0)?|[-?._]*"
)


def spelled(labels: Any) -> pd.Index:
    """As text, with numbers as they were before a gap made floats of them."""
    return frames.text(labels).map(frames.without_zero_fraction).astype(object)


def are_missing(names: pd.Index) -> np.ndarray:
    """Which of them say that there is no label."""
    plain = names.str.strip().str.lower()
    return np.asarray(plain.isin(GAPS) | plain.str.fullmatch(_NO_TYPE), bool)


def check_number(names: pd.Index, which: str, cure: str) -> None:
    """Refuse too few or too many types."""
    if not 2 <= len(names) <= MOST_FACTORS:
        cure = cure if len(names) < 2 else "Use coarser types."
        raise ValueError(f"A reference needs from 2 to {MOST_FACTORS:,} types, but {len(names):,} {which}. {cure}")
