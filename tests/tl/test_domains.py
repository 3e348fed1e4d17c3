import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import first_is_quick, fit, mixed_cells, null_elements, on_a_grid, plain, said, small, two_sections
from sklearn.metrics import adjusted_rand_score

import nsf
from nsf._core.analysis.domains import consensus as core
from nsf._core.analysis.domains import number
from nsf._core.runtime import chunks


def shapes(adata):
    """The four shapes of the simulation, and the background."""
    return (adata.obsm["true_factors"][:, :4] > 0.5) @ np.arange(1, 5)


def agreement(adata, truth, key="nsfh"):
    return adjusted_rand_score(truth, adata.obs[f"{key}_domain"].cat.codes)


@pytest.fixture(scope="module")
def _cells():
    return fit(mixed_cells(), "auto")


@pytest.fixture
def cells(_cells):
    return _cells.copy()


def test_sharp_shapes_are_found_with_their_corners_and_numbered_by_size(learned):
    assert said(nsf.tl.domains, learned, 5) == ""
    column = learned.obs["nsfh_domain"]
    assert agreement(learned, shapes(learned)) > 0.97
    assert list(column.cat.categories) == list("12345")
    assert column.value_counts(sort=False).is_monotonic_decreasing
    made_with = {"n_domains": 5, "auto_n_domains": False, "seed": 0, "scale": 1, "across_batches": True}
    assert learned.uns["nsfh"]["domains"] == made_with | {"n_rounds": 1}


def test_a_domain_of_single_cells_is_a_mixture_of_types(cells):
    nsf.tl.domains(cells, 3)
    assert agreement(cells, cells.obs["stripe"]) > 0.85
    assert (pd.crosstab(cells.obs["nsfh_domain"], cells.obs["type"]) > 10).all(axis=None)


def test_confidence_is_lower_where_the_domain_is_wrong(cells):
    nsf.tl.domains(cells, 3)
    wrong, confidence = cells.obs["nsfh_domain"].cat.codes != cells.obs["stripe"], cells.obs["nsfh_domain_confidence"]
    assert confidence.between(0, 1).all()
    assert confidence[wrong].mean() < 0.92 and confidence[~wrong].mean() > 0.97


def test_the_number_is_chosen_and_said(learned, cells):
    for adata, truth in (learned, 5), (cells, 3):
        assert f"Chose {truth} domains" in said(nsf.tl.domains, adata)
        chosen = adata.obs["nsfh_domain"].copy()
        assert adata.uns["nsfh"]["domains"]["auto_n_domains"]
        nsf.tl.domains(adata, truth)
        assert chosen.equals(adata.obs["nsfh_domain"])


@pytest.mark.parametrize("n_factors", first_is_quick([7, "auto"]))
@pytest.mark.parametrize("nothing", ["shuffled", "flat"])
@pytest.mark.warns("plainly are not", "told from noise", "No gene programs", sometimes=True)
def test_where_there_is_no_pattern_there_is_one_domain(nothing, n_factors):
    adata = small() if nothing == "shuffled" else on_a_grid(np.full((900, 60), 2.0))
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    adata = fit(adata, n_factors)
    assert "No spatial pattern exceeds noise" in said(nsf.tl.domains, adata)
    assert list(adata.obs["nsfh_domain"].cat.categories) == ["1"]
    assert "all 1 domain and not 3" in said(nsf.tl.domains, adata, 3) and adata.obs["nsfh_domain"].nunique() == 1
    if adata.obsm["X_nsfh"].shape[1] > 1:
        assert not said(nsf.tl.domains, adata, 3, scale=0) and adata.obs["nsfh_domain"].nunique() == 3
        assert not adata.obs["nsfh_domain_confidence"].any() and adata.uns["nsfh"]["domains"]["n_rounds"] == 0


@pytest.mark.parametrize(("model", "depth", "level"), [("nsf", 3, 0.05), ("nsf", 0, 0.05), ("rsf", 0, 1)])
@pytest.mark.warns("told from noise", sometimes=True)
def test_smooth_factors_of_depth_and_noise_are_no_domains(model, depth, level):
    rates = np.random.default_rng(0).gamma(1, level, round(80 / level))
    adata = on_a_grid(np.exp(np.linspace(-0.5, 0.5, 900) * depth)[:, None] * rates)
    assert nsf.tl.domains(fit(adata, 4, model), copy=True).obs[f"{model}_domain"].nunique() == 1


def test_a_sharp_border_is_no_domain():
    half = np.arange(900) // 450
    adata = fit(on_a_grid(np.random.default_rng(1).gamma(0.5, 2, (2, 80))[half]), "auto")
    nsf.tl.domains(adata, "auto")
    assert agreement(adata, half) == 1


def test_layers_of_one_spot_and_nests_of_four_survive():
    row, column = np.divmod(np.arange(1600), 40)
    truth = np.select([row % 20 == 12, (row % 10 // 2 == 3) & (column % 10 // 2 == 2), row >= 20], [3, 2, 1])
    profiles = np.random.default_rng(1).gamma(0.5, 10, (4, 100))
    adata = fit(on_a_grid((profiles + profiles.mean(0))[truth]), "auto")
    nsf.tl.domains(adata, 4)
    assert agreement(adata, truth) > 0.99


def test_a_tissue_of_nothing_but_thin_layers_is_not_taken_for_noise():
    truth = np.arange(900) // 30 // 2 % 4
    profiles = np.random.default_rng(1).gamma(0.5, 2, (4, 100))
    adata = fit(on_a_grid((profiles + profiles.mean(0))[truth]), "auto")
    nsf.tl.domains(adata, 4)
    assert agreement(adata, truth) > 0.99 and adata.uns["nsfh"]["domains"]["n_rounds"] <= 1


def test_a_region_that_is_only_richer_in_counts_can_be_a_domain():
    third = np.arange(900) // 300
    profiles = np.random.default_rng(1).gamma(0.5, 2, (2, 80))
    adata = fit(on_a_grid(np.array([profiles[0], profiles[1], 4 * profiles[1]])[third]), "auto")
    nsf.tl.domains(adata, 3)
    assert agreement(adata, third) > 0.99


def test_a_gradient_of_depth_neither_adds_a_domain_nor_moves_a_border():
    row, column = np.divmod(np.arange(900), 30)
    profiles = np.random.default_rng(1).gamma(0.5, 4, (2, 80))
    adata = fit(on_a_grid((profiles + profiles.mean(0))[row // 15] * 10 ** (column / 30 - 0.5)[:, None]), "auto")
    nsf.tl.domains(adata)
    assert agreement(adata, row // 15) > 0.99


def test_the_scale_goes_from_cell_types_to_broad_regions(cells):
    finest, usual, broad = (nsf.tl.domains(cells, scale=scale, copy=True) for scale in (0, 1, 10))
    assert usual.obs["nsfh_domain"].nunique() > broad.obs["nsfh_domain"].nunique()
    assert agreement(nsf.tl.domains(cells, 4, scale=0, copy=True), cells.obs["type"]) > 0.99
    records = [adata.uns["nsfh"]["domains"] for adata in (finest, usual, broad)]
    assert [record.get("scale") for record in records] == [0, 1, 10]
    assert records[2]["n_rounds"] == pytest.approx(100 * records[1]["n_rounds"], rel=0.1)


@pytest.mark.parametrize("scale", [-1, 11, np.nan, "fine", None])
def test_a_scale_that_cannot_be_is_refused(learned, scale):
    with pytest.raises(ValueError, match="scale must be a number from 0 to 10"):
        nsf.tl.domains(learned, scale=scale)


@pytest.mark.parametrize("n_domains", [1, 2, 9])
def test_any_number_is_met(learned, n_domains):
    nsf.tl.domains(learned, n_domains)
    assert learned.obs["nsfh_domain"].nunique() == n_domains


@pytest.mark.parametrize("model", first_is_quick(["rsf", "pnmf", "nsf", "fa"]))
@pytest.mark.warns("plainly are not", sometimes=True)
def test_other_models_have_domains_too(model):
    adata = fit(small(), 7, model)
    nsf.tl.domains(adata, 5)
    assert agreement(adata, shapes(adata), model) > 0.8


def test_sections_share_their_labels():
    both = fit(two_sections(), library_key="section")
    nsf.tl.domains(both, 5)
    assert agreement(both, shapes(both)) > 0.98


def test_neither_order_nor_unit_nor_cores_matter(cells):
    other = cells[np.random.default_rng(0).permutation(cells.n_obs)].copy()
    other.obsm["spatial"] = other.obsm["spatial"] * 1024 + 64
    nsf.tl.domains(cells, 4, n_jobs=1)
    nsf.tl.domains(other, 4, n_jobs=2)
    pd.testing.assert_frame_equal(cells.obs, other.obs.loc[cells.obs_names])


@pytest.mark.parametrize("model", ["nsfh", "rsf"])
def test_chunks_change_nothing(model, monkeypatch):
    adata = fit(mixed_cells(), 4, model)
    whole = nsf.tl.domains(adata, copy=True)
    table = nsf.get.domains(whole)
    monkeypatch.setattr(chunks, "ROWS", 170)
    nsf.tl.domains(adata, n_jobs=2)
    assert len(table) > 1
    pd.testing.assert_frame_equal(adata.obs, whole.obs, atol=1e-4)
    pd.testing.assert_frame_equal(nsf.get.domains(adata), table)


def test_the_seed_hardly_matters(cells):
    first, second = (nsf.tl.domains(cells, 3, rng=rng, copy=True) for rng in (1, 2))
    assert agreement(first, second.obs["nsfh_domain"]) > 0.97
    assert "nsfh_domain" not in cells.obs and "domains" not in cells.uns["nsfh"]


def test_what_is_learned_from_a_sample_holds_for_all(cells, monkeypatch):
    monkeypatch.setattr(core, "SMALL", core.SMALL._replace(rows=300))
    monkeypatch.setattr(number, "_SAMPLE", 200)
    nsf.tl.domains(cells)
    assert agreement(cells, cells.obs["stripe"]) > 0.8


def test_empty_spots_borrow_a_domain_and_change_no_other():
    adata = plain()
    adata.X[(empty := np.arange(adata.n_obs) % 40 == 3)] = 0
    adata = fit(adata)
    without = nsf.tl.domains(adata[~empty], 5, copy=True)
    nsf.tl.domains(adata, 5)
    pd.testing.assert_frame_equal(adata.obs[~empty], without.obs)
    assert adata.obs["nsfh_domain"].notna().all() and not adata.obs["nsfh_domain_confidence"][empty].any()
    with pytest.raises(ValueError, match="None of these observations has counts"):
        nsf.tl.domains(adata[empty], 2)


def test_observations_at_one_place_share_a_domain(cells):
    cells.obsm["spatial"][::2] = cells.obsm["spatial"][1::2]
    nsf.tl.domains(cells, 3)
    codes = cells.obs["nsfh_domain"].cat.codes.to_numpy()
    assert (codes[::2] == codes[1::2]).all() and codes.max() == 2


def test_a_part_of_the_tissue_can_be_divided_by_itself(cells):
    part = cells[cells.obs["stripe"] > 0]
    nsf.tl.domains(part, 2)
    assert agreement(part, part.obs["stripe"]) > 0.8 and "nsfh_domain" not in cells.obs


@pytest.mark.parametrize("n_obs", [1, 2, 7])
@pytest.mark.warns("all 1 domain and not", "tell only", sometimes=True)
def test_a_handful_of_spots_is_no_error(learned, n_obs):
    assert nsf.tl.domains(learned[:n_obs], copy=True).obs["nsfh_domain"].nunique() == 1
    assert nsf.tl.domains(learned[:n_obs], n_obs, copy=True).obs["nsfh_domain"].notna().all()


@pytest.mark.parametrize("n_domains", [0, 2.5, True, "5", 325])
def test_a_number_that_cannot_be_is_refused(learned, n_domains):
    with pytest.raises(ValueError, match="n_domains must be a whole number from 1 to 200"):
        nsf.tl.domains(learned, n_domains)
    assert "nsfh_domain" not in learned.obs


def test_too_few_places_and_missing_coordinates_are_explained(learned):
    with pytest.raises(ValueError, match="more than the 3 distinct locations"):
        nsf.tl.domains(learned[:3], 4)
    del learned.obsm["spatial"]
    with pytest.raises(KeyError, match=r"adata.obsm\['spatial'\], and there are none. Put them there"):
        nsf.tl.domains(learned)


def test_domains_are_saved_and_go_with_their_fit(fitted, tmp_path):
    fitted.uns["nsfh_domain_colors"] = ["red"]
    nsf.tl.domains(fitted, 5)
    assert "nsfh_domain_colors" not in fitted.uns
    with ad.settings.override(allow_write_nullable_strings=True):
        fitted.write_h5ad(tmp_path / "a.h5ad")
    again = ad.read_h5ad(tmp_path / "a.h5ad")
    assert not null_elements(tmp_path / "a.h5ad")
    assert nsf.get.domains(again).to_dict() == nsf.get.domains(fitted).to_dict()
    nsf.tl.extend(again)
    again = fit(again)
    assert [name for name in (*again.obs, *again.var, *again.varm) if "domain" in name or "_all_" in name] == []


def test_a_new_fit_leaves_a_column_of_the_users_alone(fitted):
    fitted.obs["nsfh_domain"] = "mine"
    assert (fit(fitted).obs["nsfh_domain"] == "mine").all()


@pytest.mark.slow
def test_the_regions_of_a_real_cortex(real):
    adata = fit(real("osmfish_cortex"), "auto")
    nsf.tl.domains(adata, 11)
    assert agreement(adata, adata.obs["domain"]) > 0.62
