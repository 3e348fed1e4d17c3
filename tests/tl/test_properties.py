import numpy as np
import pytest
from anndata import AnnData
from helpers import fit
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import nsf

DOCUMENTED = ("There are no counts", "more than the data can carry", "two distinct locations", "absurdly large")


@st.composite
def sections(draw):
    n, n_genes = draw(st.integers(1, 25)), draw(st.integers(1, 8))
    counts = draw(arrays(np.int64, (n, n_genes), elements=st.integers(0, 5) | st.integers(0, 10**9)))
    places = st.integers(-3, 3).map(float) | st.floats(-1e9, 1e9)
    adata = AnnData(counts, obsm={"spatial": draw(arrays(float, (n, draw(st.integers(1, 3))), elements=places))})
    adata.obs["group"] = draw(arrays(int, n, elements=st.integers(0, 2)))
    return adata


@pytest.mark.slow
@pytest.mark.warns("has not converged", r"of the \d factors", sometimes=True)
@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(
    sections(),
    st.integers(1, 4),
    st.sampled_from(
        [{}, {"likelihood": "nb"}, {"kernel": "rbf"}, {"model": "pnmf"}, {"model": "rsf"}, {"model": "fa"}]
    ),
    st.sampled_from([{}, {"library_key": "group"}, {"batch_key": "group"}, {"size_factors": None}]),
)
def test_a_finite_result_or_a_documented_error(adata, n_factors, model, options):
    try:
        adata = fit(adata, n_factors, key_added="k", method=nsf.methods.Neighbors(max_iter=60), **model, **options)
    except ValueError as error:
        assert any(cause in str(error) for cause in DOCUMENTED), error
        return
    factors, loadings = adata.obsm["X_k"], adata.varm["k_loadings"]
    assert all(
        np.isfinite(a).all() for a in (factors, loadings, adata.obs["k_spatial_importance"], nsf.tl.predict(adata).X)
    )
    if model.get("model") not in ("rsf", "fa"):
        np.testing.assert_allclose(factors.sum(0), 1)
        np.testing.assert_allclose(loadings.sum(1), adata.X.any(0))
