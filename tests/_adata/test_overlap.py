import warnings

import numpy as np
import pytest
from helpers import first_is_quick, fit, two_sections


@pytest.mark.parametrize("column", first_is_quick(["section", "mouse"]))
def test_overlapping_sections_are_noticed(column):
    adata = two_sections()
    adata.obs = adata.obs.rename(columns={"section": column})
    with pytest.warns(UserWarning, match=f"library_key='{column}'"):
        fit(adata)
    with warnings.catch_warnings(action="error", category=UserWarning):
        fit(adata, library_key=column)
        adata.obsm["spatial"][324:] += 18
        adata.obs["cell_type"] = np.arange(adata.n_obs) % 3
        fit(adata)
