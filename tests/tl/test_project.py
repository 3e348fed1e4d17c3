import numpy as np
import pytest
from helpers import EFFECTS, first_is_quick, fit, matched, two_sections

import nsf


@pytest.mark.parametrize("model", first_is_quick(["nsfh", "pnmf", "rsf", "fa"]))
def test_projection_keeps_each_factors_meaning(model):
    both = two_sections()
    reference = fit(both[:324].copy(), 7 if model in ("nsfh", "pnmf") else 4, model)
    new = both[324:, np.random.default_rng(0).permutation(120)[:100]].copy()
    with pytest.warns(UserWarning, match="20 of the 120 fitted genes are missing"):
        nsf.tl.project(reference, new, progress=False)
    assert (
        np.diag(
            np.corrcoef(reference.obsm[f"X_{model}"].T, new.obsm[f"X_{model}"].T), len(new.uns[model]["factors"])
        ).min()
        > 0.97
    )
    np.testing.assert_allclose(new.varm[f"{model}_loadings"], reference[:, new.var_names].varm[f"{model}_loadings"])
    assert set(new.uns[model]["missing_genes"]) == set(both.var_names) - set(new.var_names)
    assert nsf.tl.predict(new, [[3.5, 3.5]]).shape == (1, 100)


def test_projection_gives_a_new_slide_its_own_batch_effect():
    reference = fit(two_sections(), library_key="section", batch_key="section")
    new = two_sections(EFFECTS)[324:].copy()
    nsf.tl.project(reference, new, progress=False)
    assert matched(new.obsm["true_factors"], new.obsm["X_nsfh"])[0].min() > 0.98
    assert np.corrcoef(np.log(nsf.get.batch_effects(new)["b"]), np.log(EFFECTS))[0, 1] > 0.97


def test_projection_refuses_other_genes(fitted, adata):
    adata.var_names = [f"ENSG{j}" if j > 20 else name for j, name in enumerate(adata.var_names)]
    with pytest.raises(ValueError, match="Too few genes match: 21 of the 120"):
        nsf.tl.project(fitted, adata)
    assert not adata.uns


def test_a_projection_keeps_the_roles_that_were_learned(learned):
    new = nsf.tl.project(learned, learned[::-1].copy(), progress=False, copy=True)
    old, table = learned.uns["nsfh"]["factors"], new.uns["nsfh"]["factors"]
    assert table["spatial"].equals(old["spatial"])
    np.testing.assert_allclose(table["spatial_share"], old["spatial_share"], atol=0.05)
    np.testing.assert_allclose(new.var["nsfh_spatial_importance"], new.varm["nsfh_loadings"] @ table["spatial_share"])
