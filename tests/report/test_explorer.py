"""The explorer's data, and its page in a real browser. The samples are synthetic."""

import base64
import csv
import io
import json
import re
import shutil

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score

from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, write_samples
from ntsdr_scale.analysis import explore, write_explorer
from ntsdr_scale.report import explorer

SMALL = {"n_landmarks": 16, "rank": 2, "core_shape": 5, "tuning": None, "random_state": 0}
CLASSES = np.array(["</script><b>x", "<img src=x onerror=alert(1)>", "=1+1"])
CODES = np.arange(150) % 3
IDS = [f'@"<i>{row}' for row in range(150)]


def draw(seed):
    means = np.random.default_rng(0).normal(size=(3, 6, 5))
    return np.random.default_rng(seed).normal(size=(len(CODES), 6, 5)) + 0.8 * means[CODES]


def content(html):
    """Return the page's data with its columns decoded."""
    data, sprites = map(json.loads, re.findall(r'<script id="\w+" type="application/json">(.*?)</script>', html))

    def decode(column):
        return np.frombuffer(base64.b64decode(column["bytes"]), "<" + column["type"]) * column.get("scale", 1)

    columns = {name: decode(column) for name, column in data["columns"].items()}
    return data | columns | {"sprites": sprites, "axes": np.column_stack(list(map(decode, data["axes"])))}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A model, and a page of new samples in which row 3 is a copy of row 0 and row 1 is unusual."""
    folder, X = tmp_path_factory.mktemp("explorer"), draw(2)
    X[3] = X[0]
    X[1] = 4 * np.outer([1, -1, 1, -1, 1, -1], [1, 1, -1, 1, 1]) + 4 * np.eye(6, 5)
    model = NTSDRClassifier(StretchedNTSDR(**SMALL)).fit(draw(1), CLASSES[CODES])
    store = write_samples(folder / "s.zarr", X, CLASSES[CODES], ids=IDS, groups=np.arange(150) // 50)
    write_explorer(model, store, folder / "page.html")
    return model, X, folder / "page.html"


def test_each_dot_has_its_own_samples_values_and_tile(study):
    model, X, path = study
    data = content(path.read_text(encoding="utf-8"))
    rows = [IDS.index(id_) for id_ in data["ids"]]
    np.testing.assert_allclose(data["axes"][:, :2], model.embed(X)[rows], atol=1e-3)
    np.testing.assert_allclose(data["novelty"], model.novelty(X)[rows], atol=1e-6)
    assert CLASSES[data["prediction"]].tolist() == model.predict(X)[rows].tolist()
    assert sorted(np.compress(data["copy_of"] >= 0, rows)) == [0, 3]

    sprites = data["sprites"]["tile"]
    for dot in (0, 70, 149):
        at, slot = divmod(data["tile"][dot], sprites["per_strip"])
        strip = np.array(Image.open(io.BytesIO(base64.b64decode(sprites["strips"][at]))).convert("L"))
        assert np.corrcoef(strip[slot * sprites["step"] :][:6].ravel(), X[rows[dot]].ravel())[0, 1] > 0.99


def test_training_samples_are_placed_out_of_fold():
    X, y = np.random.default_rng(0).normal(size=(120, 8, 8)), np.arange(120) % 2
    model = NTSDRClassifier(StretchedNTSDR(tuning=None, eta=1e-5, random_state=0)).fit(X, y)
    page = explore(model, X, y)
    data = content(page.html)
    assert abs(roc_auc_score(y, model.embed(X)[:, 0]) - 0.5) > 0.45
    assert abs(roc_auc_score(data["truth"], data["axes"][:, 0]) - 0.5) < 0.2 and "out of fold" in page.html
    assert page._repr_html_().startswith('<iframe srcdoc="&lt;!DOCTYPE')
    novelty = model.novelty(X)
    assert novelty.max() < 0.9  # the model knows them all, and yet the oddest is marked
    assert np.compress(data["unusual"], data["ids"]).tolist() == [str(novelty.argmax())]


def test_traces_keep_a_spike_and_evidence_ignores_the_offset_of_a_centered_group():
    y, groups = np.arange(60) % 2, np.arange(60) // 30
    X = np.random.default_rng(0).normal(size=(60, 2, 1500))
    X[:, 0] *= (1 + y + 4 * groups * (1 + y))[:, None]  # the second subject's signal is five times as strong
    X[7, 1, 750] = 100
    model = NTSDRClassifier(StretchedNTSDR(decomposition="bands", bands="all", tuning=None), center_groups=True)
    model.fit(X[::-1], y[::-1], groups=groups[::-1])
    data = content(explore(model, X, y, groups=groups).html)
    sprites = data["sprites"]["tile"]
    traces = np.frombuffer(b"".join(map(base64.b64decode, sprites["strips"])), np.uint8).reshape(60, 2, -1)
    spiked = traces[data["tile"][data["ids"].index("7")], 1]
    assert spiked.max() == 255 and abs(spiked.argmax() / sprites["width"] - 0.5) < 0.01

    scores = model.explain_scores(X, groups=groups).reshape(60, 2, -1).sum(axis=2)
    expected = scores[list(map(int, data["ids"])), data["prediction"]]
    found = [sum(value for _, value in data["parts"][str(dot)]) for dot in range(60)]
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())


def test_a_page_keeps_to_its_size_and_says_what_it_left_out(monkeypatch):
    X = np.random.default_rng(0).normal(size=(500, 24, 24)).astype(np.float32)
    model = NTSDRRegressor(StretchedNTSDR(1, **SMALL)).fit(X[400:], X[400:, 0, 0])
    plotly_bytes = len(pytest.importorskip("plotly.offline").get_plotlyjs())
    monkeypatch.setattr(explorer, "MAX_PAGE_BYTES", plotly_bytes + 180_000)
    monkeypatch.setattr(explorer, "MIN_TILE_BYTES", 0)
    page = explore(model, X, X[:, 0, 0], max_dots=400)
    data = content(page.html)
    n_tiles = np.count_nonzero(data["tile"] >= 0)
    assert len(page.html.encode()) <= explorer.MAX_PAGE_BYTES and 50 < n_tiles < len(data["ids"]) == 400
    assert "400 of the 500 samples" in page.notes[0] and f"Only {n_tiles} have a thumbnail" in page.notes[1]
    assert (data["tile"][data["mistake"] > 0] >= 0).all()


@pytest.fixture(scope="module")
def browser_page(study):
    playwright = pytest.importorskip("playwright.sync_api", reason="the browser tests need Playwright")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("the browser tests need Chromium, as from Debian's package chromium")
    with playwright.sync_playwright() as running:
        browser = running.chromium.launch(executable_path=chromium)
        page = browser.new_context(viewport={"width": 1200, "height": 900}, offline=True).new_page()
        page.set_default_timeout(120_000)
        problems = []
        page.on("pageerror", problems.append)
        page.on("dialog", lambda dialog: problems.append(dialog.dismiss()))
        local = "file:", "data:", "blob:"
        page.on("request", lambda request: request.url.startswith(local) or problems.append(request.url))
        # All 150 dots are then drawn as squares, and one class as circles.
        html, count = re.subn(r"MAX_CIRCLES = \d+", "MAX_CIRCLES = 100", study[2].read_text(encoding="utf-8"))
        assert count == 1
        (path := study[2].with_name("crowded.html")).write_text(html, encoding="utf-8")
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        yield page, problems
        browser.close()


@pytest.fixture
def page(browser_page):
    page, problems = browser_page
    page.select_option("#color", "truth")
    page.click("#reset")
    page.keyboard.press("Escape")
    yield page
    assert not problems


def saved_rows(page):
    with page.expect_download() as download:
        page.click("#save")
    with open(download.value.path(), encoding="utf-8", newline="") as file:
        ids = [row["id"] for row in csv.DictReader(file)]
    assert all(id_.startswith("'@") for id_ in ids)  # not a formula
    return sorted(IDS.index(id_[1:]) for id_ in ids)


def screen_position(page, x, y):
    return page.evaluate(
        """([x, y]) => {
            const [map, { xaxis, yaxis }] = ((map) => [map, map._fullLayout])(document.getElementById("map"));
            map.scrollIntoView();
            const box = map.querySelector(".main-svg").getBoundingClientRect();
            return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
        }""",
        [float(x), float(y)],
    )


def test_a_cell_of_the_confusion_matrix_selects_its_samples(page, study):
    model, X, _ = study
    cells = 3 * CODES + np.searchsorted(CLASSES, model.predict(X))
    counts = np.bincount(cells, minlength=9)
    assert list(map(int, page.locator("#confusion button").all_inner_texts())) == counts.tolist()
    worst = int((counts * ~np.eye(3, dtype=bool).ravel()).argmax())
    page.locator("#confusion button").nth(worst).click()
    assert saved_rows(page) == np.flatnonzero(cells == worst).tolist()


def test_filters_combine(page, study):
    model, X, _ = study
    page.check("#copies")
    assert saved_rows(page) == [0, 3]
    page.uncheck("#copies")
    page.check("#unusual")
    assert 1 in saved_rows(page) == np.flatnonzero(model.novelty(X) > 0.99).tolist()
    page.uncheck("#unusual")
    page.select_option("#class", label="=1+1")
    page.select_option("#group", label="1")
    assert saved_rows(page) == list(range(50, 100, 3))
    page.fill("#search", "<I>5")
    assert saved_rows(page) == [50, 53, 56, 59]


def test_the_legend_selects_a_class_and_the_arrow_keys_step_through_it(page):
    page.locator("#legend button").nth(1).click()
    assert saved_rows(page) == np.flatnonzero(CODES == 1).tolist()
    page.locator("#gallery button").first.click()
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#current") == page.locator("#gallery button").nth(1).get_attribute("title")
    page.keyboard.press("Escape")
    assert page.is_hidden("#current")


def test_a_lasso_selects_the_dots_inside_it(page, study):
    model, X, _ = study
    points = model.embed(X)
    xs = np.sort(points[:, 0])
    widest = 40 + np.diff(xs[40:110]).argmax()
    cut = xs[widest : widest + 2].mean()
    (left, bottom), (right, top) = (screen_position(page, *at) for at in (points.min(0), (cut, points[:, 1].max())))
    page.mouse.move(left - 5, bottom + 5)
    page.mouse.down()
    for corner in ((right, bottom + 5), (right, top - 5), (left - 5, top - 5)):
        page.mouse.move(*corner, steps=4)
    page.mouse.up()
    page.wait_for_selector("#count:has-text('selected')")
    page.select_option("#color", "novelty")  # the selection outlasts a redraw
    assert saved_rows(page) == np.flatnonzero(points[:, 0] < cut).tolist()


@pytest.mark.parametrize("drawn_as", ["heatmap", "scatter"])
def test_a_dot_shows_its_sample_and_neighbors_and_text_stays_text(page, study, drawn_as):
    model, X, _ = study
    distances = cdist(*[model.transform(X)] * 2)
    row = int(np.sort(distances)[:, 1].argmax())  # far from any other dot
    if drawn_as == "scatter":
        page.select_option("#class", index=1 + int(CODES[row]))
    assert page.evaluate("document.getElementById('map').data[1].type") == drawn_as
    position = screen_position(page, *model.embed(X)[row])
    page.mouse.move(*position)
    page.wait_for_selector("#tooltip canvas")
    assert page.locator("#tooltip span").all_inner_texts()[:2] == [IDS[row], CLASSES[CODES[row]]]
    page.mouse.click(*position)
    assert page.inner_text("#current") == IDS[row] and page.locator("#detail .pair canvas").count() == 2
    assert page.locator("#neighbors button").first.get_attribute("title") == IDS[distances[row].argsort()[1]]
    assert page.locator("#legend button").all_inner_texts() == CLASSES.tolist()
    assert not page.locator("body img, #legend b, #sample b, #current i").count()
