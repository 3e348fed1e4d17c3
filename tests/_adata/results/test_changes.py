import numpy as np
import pytest
from helpers import dataset

import nsf
from nsf._adata import results
from nsf._adata.results import changes

SUBSETS = [np.s_[:, :], np.s_[::-1, ::-1], np.s_[10:, :], np.s_[:, 10:], np.s_[10:, 10:]]


def check(adata):
    changes.check_counts(results.read(adata, None, None), dataset(adata).totals)


@pytest.mark.parametrize("subset", SUBSETS)
@pytest.mark.parametrize(
    "change", [lambda x: x // 2, lambda x: x + 1, lambda x: np.roll(x, 5, axis=0), lambda x: np.roll(x, 5, axis=1)]
)
def test_a_subset_passes_and_other_counts_do_not(fitted, subset, change):
    adata = fitted[subset].copy()
    check(adata)
    adata.X = change(adata.X)
    with pytest.raises(ValueError, match="counts have changed"):
        nsf.tl.stability(adata, n_runs=1, progress=False)
    assert "stability" not in adata.uns["nsfh"]["factors"]


def test_a_fit_of_the_first_format_knows_only_its_genes_totals(fitted):
    fitted.uns["nsfh"]["format_version"] = 1
    del fitted.uns["nsfh"]["model"]["observation_totals"]
    check(fitted[10:])
    fitted.X[0, 0] += 1
    with pytest.raises(ValueError, match="counts have changed"):
        check(fitted)
