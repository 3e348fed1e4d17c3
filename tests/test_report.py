"""The page, as a browser shows it."""

import shutil
from contextlib import contextmanager

import anndata as ad
import numpy as np
import pytest
from bs4 import BeautifulSoup
from helpers import ODD_NAMES, deconvolved, fit, small, with_reference

import nsf
from nsf._report import _pictures

NAMES = [*ODD_NAMES, "nsfh_5"]


@pytest.fixture(scope="module")
def path(_shared, tmp_path_factory):
    return nsf.report(_shared, tmp_path_factory.mktemp("report") / "a #1.html", title="<i>A & B")


@contextmanager
def browsing(path):
    """No request but for the file, no error, and no alert."""
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("there is no Chromium on the PATH; on Debian, apt-get install chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        page, events = browser.new_page(viewport={"width": 1280, "height": 720}, offline=True), []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: events.append(what))
        page.on("request", lambda request: events.append(request.url))
        page.goto(path.as_uri())
        yield page
        assert events == [path.as_uri()]


def shown(page):
    return [card.get_attribute("data-name") for card in page.locator("article:visible").all()]


def text(adata, tmp_path, **options):
    page = BeautifulSoup(nsf.report(adata, tmp_path / "a.html", **options).read_text("utf-8"), "html.parser")
    return " ".join(page.main.get_text().split())


def test_it_searches_sorts_and_enlarges(path, _shared):
    summary, carrier = nsf.get.summary(_shared), nsf.get.loadings(_shared).loc["SEPT2"]
    with browsing(path) as page:
        assert page.title() == "<i>A & B" and shown(page) == NAMES
        assert page.evaluate("document.documentElement.scrollWidth") <= 1280
        assert all(page.evaluate("[...document.images].map(image => image.naturalWidth)"))

        page.get_by_label("Find").fill(" sept2")
        assert set(shown(page)) == set(carrier.index[carrier >= 0.1])
        assert page.get_by_role("status").inner_text().startswith(f"SEPT2: {carrier.max():.0%} in {carrier.idxmax()}")
        page.get_by_label("Find").fill("hot, L2/3")
        assert page.get_by_role("status").inner_text().count(": ") == 2
        page.get_by_label("Find").fill("<img src")
        assert shown(page) == list(summary.index[summary["top_terms"].str.contains("<img")]) != []
        page.get_by_label("Find").fill("XIST")
        assert shown(page) == [] and "No gene, name or term" in page.get_by_role("status").inner_text()
        page.get_by_label("Find").fill("")

        for by, column in {"share": "share", "spatial": "spatial_share"}.items():
            page.get_by_label("Sort by").select_option(by)
            assert shown(page) == list(summary.sort_values(column, ascending=False, kind="stable").index)
        page.get_by_label("Sort by").select_option("name")
        assert shown(page)[2:] == ["L2/3", "nsfh_5", "SEPT2"]

        small_map = page.get_by_role("button", name="Enlarge the map of L2/3")
        small_map.focus()
        page.keyboard.press("Enter")
        large_map = page.locator("dialog svg").first
        assert page.locator("dialog h2").inner_text() == "L2/3"
        assert large_map.bounding_box()["height"] > 1.5 * small_map.bounding_box()["height"]
        pictures = {large_map.screenshot()}
        for name in ODD_NAMES[:2]:
            page.locator("dialog select").select_option(label=name)
            pictures.add(large_map.screenshot())
        assert len(pictures) == 3 and page.locator("header option:checked").inner_text() == ODD_NAMES[1]
        page.keyboard.press("Escape")
        assert not large_map.is_visible() and small_map.evaluate("map => map === document.activeElement")

        page.emulate_media(media="print")
        assert not page.get_by_label("Find").is_visible() and len(shown(page)) == 5


def test_its_parts_are_in_order_and_names_stay_text(path):
    page = BeautifulSoup(path.read_text("utf-8"), "html.parser")
    tests = ["colocalization", "neighborhood_genes", "distance", "differential"]
    assert [part["id"] for part in page.select("section")] == [
        "trust",
        "factors",
        "labels",
        "domains",
        *tests,
        "methods",
    ]
    assert len(page.select("script")) == 2 and not page.select("b, img:not([src^='data:'])")
    for of in ("labels", "domains"):
        assert [cell.get_text() for cell in page.select(f"#{of} th[scope=row]")] == ODD_NAMES
    assert {option.get_text() for option in page.select("header option")} == {"All 4", *ODD_NAMES}


def test_a_map_shows_its_factor_where_it_is(fitted):
    from base64 import b64decode
    from io import BytesIO

    from PIL import Image

    maps, (x, y) = _pictures.Maps.of(nsf._adata.results.read(fitted, None, None), 1), fitted.obsm["spatial"].T
    address = maps.of_values(1.0 * ((x > np.median(x)) & (y < np.median(y))))["image"]
    image = np.asarray(Image.open(BytesIO(b64decode(address.partition(",")[2]))).resize((4, 4)))
    assert (image[::3, ::3, 1] > 150).tolist() == [[False, True], [False, False]]  # yellow at the top right


def test_maps_keep_to_their_bytes(shared, tmp_path, monkeypatch):
    monkeypatch.setattr(_pictures, "_ALL_BYTES", 21_000)
    for tool in ("colocalization", "neighborhood_genes", "distance"):
        del shared.uns[f"nsfh_{tool}"]
    page = BeautifulSoup(nsf.report(shared, tmp_path / "a.html").read_text("utf-8"), "html.parser")
    assert 7000 < sum(len(image["href"]) for image in page.select("image")) * 3 / 4 < 21_200


@pytest.mark.warns("fitted as", sometimes=True)
def test_it_says_what_was_done_and_nothing_private(adata, tmp_path):
    adata.X[:3], adata.obs = 0, adata.obs[[]]
    adata = fit(adata, 5, n_spatial=5, kernel="rbf", rng=17, factor_store=tmp_path / "secret.zarr")
    nsf.tl.domains(adata, 3, scale=2)
    nsf.tl.rename(adata, {1: "a", 2: "a"})
    nsf.tl.set_aside(adata, 5)
    adata.obs.loc[adata.obs_names[::2], "nsfh_domain"] = "1"
    words = text(adata[:200, :100], tmp_path)
    for part in [
        "3 observations have no counts",
        "show 200 spots",
        "from only 100",
        "and then edited",
        "kernel rbf",
        "rng=17",
        "scale=2.0",
        "a (nsfh_1, nsfh_2)",
        "before these factors were set aside, and may follow them: nsfh_5",
        f"made with nsf {nsf.__version__}",
        "Townes FW, Engelhardt BE",
    ]:
        assert part in words
    assert "secret" not in (tmp_path / "a.html").read_text("utf-8")


def without_coordinates():
    del (adata := small()).obsm["spatial"]
    return fit(adata, 3, "pnmf")


def on_a_line():
    adata = small()
    adata.obsm["spatial"] = np.arange(adata.n_obs, dtype=float)[:, None]
    return nsf.tl.domains(fit(adata, 3), 2, scale=0, copy=True)


FITS = {
    "real-valued": (lambda: nsf.tl.domains(fit(small(), 3, "rsf"), 2, copy=True), "of the explained variance"),
    "no coordinates": (without_coordinates, "did not look for counts that spill"),
    "line": (on_a_line, "divided into 2 domains"),
    "reference": (lambda: deconvolved(*with_reference()), "cell types of a reference"),
}


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.warns("fitted as", sometimes=True)
def test_other_kinds_of_fit(kind, tmp_path):
    adata = FITS[kind][0]()
    assert FITS[kind][1] in text(adata, tmp_path)
    assert nsf.export(adata, tmp_path)[0].name == "tables.xlsx"


def test_a_file_is_replaced_whole_or_not_at_all(fitted, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="must end in"):
        nsf.report(fitted, tmp_path / "fit.h5ad")
    (path := tmp_path / "a.html").write_text("old")
    monkeypatch.setattr(_pictures.Maps, "tiles", property(lambda _: 1 / 0))
    with pytest.raises(ZeroDivisionError):
        nsf.report(fitted, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_section_at_another_scale_is_marked(tmp_path):
    adata = ad.concat({name: small(side=12) for name in "abc"}, label="section", index_unique="-")
    adata.obsm["spatial"][adata.obs["section"] == "c"] *= 100
    page = nsf.report(fit(adata, library_key="section"), tmp_path / "a.html").read_text("utf-8")
    assert [text.string for text in BeautifulSoup(page, "html.parser").select("#section-names text")][3:] == ["×0.01"]
