"""The report, driven in the system's Chromium."""

import io
import shutil
from base64 import b64decode

import numpy as np
import pytest
from helpers import as_bytes, pixels, spawn, write_images
from skimage import data

NAME = "<img src=x onerror=alert(1)> $script " + "long" * 30 + ".png"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (path := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture(scope="module")
def report(tmp_path_factory, scene):
    folder, clean = tmp_path_factory.mktemp("report"), np.hstack([scene, scene[:, ::-1]])
    write_images(folder / "clean", [as_bytes(clean)], [NAME])
    write_images(folder / "in", [as_bytes(np.random.default_rng(0).normal(clean, 15))], [NAME])
    run = spawn("denoise", "in", "-o", "out", "--reference", "clean", "--report", "r.html", cwd=folder)
    assert run.returncode == 0, run.stderr
    return folder / "r.html"


@pytest.fixture
def visit(browser, report):
    """Opens the page offline, which must then ask for nothing and raise no error."""
    pages, faults = [], []

    def opened(width=1280, report=report, **settings):
        pages.append(page := browser.new_page(viewport={"width": width, "height": 800}, offline=True, **settings))
        for event in ("pageerror", "console", "dialog"):
            page.on(event, faults.append)
        page.on("request", lambda asked: asked.url.startswith(("data:", report.as_uri())) or faults.append(asked))
        page.goto(report.as_uri())
        return page

    yield opened
    for page in pages:
        page.close()
    assert not faults


def grain(page):
    """How rough the left and the right third of the comparison look."""
    seen = pixels(io.BytesIO(page.locator(".view:visible .compare .pane").screenshot()))[..., 0].astype(float)
    return [np.abs(np.diff(third, axis=0)).mean() for third in np.array_split(seen, 3, axis=1)[::2]]


def test_the_keyboard_reaches_crops_sizes_and_the_slider(visit):
    page = visit()
    press, stage = page.keyboard.press, page.locator(".view:visible .compare .stage")
    for key in ("Tab", "ArrowRight"):
        press(key)
    assert "Most removed" in page.locator(".view:visible").inner_text()
    press("Tab")
    widths = []
    for _ in range(3):
        press("ArrowRight")
        widths.append(stage.bounding_box()["width"])
    assert widths == [160, 320, 640]

    press("Tab")
    press("End")
    page.wait_for_function("() => [...document.querySelectorAll('.removed .pane')].some(pane => pane.scrollTop > 0)")
    press("Tab")
    before, after = grain(page)
    assert before > 3 * after
    press("End")
    assert min(grain(page)) > 3 * after
    press("Home")
    assert max(grain(page)) < before / 3


def test_the_mouse_drags_the_divider_and_a_size_leaves_the_overview(visit):
    page = visit()
    stage = page.locator(".view:visible .compare .stage")
    stage.click(position={"x": stage.bounding_box()["width"] / 5, "y": 20})
    assert page.get_by_role("slider").input_value() == "20"
    page.get_by_label("Full size").check()
    assert "without loss" in page.locator(".view:visible").inner_text()


def test_a_narrow_dark_screen_shows_names_as_text(visit):
    page = visit(320, color_scheme="dark")
    assert NAME in page.locator("h3").inner_text()
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert np.median(pixels(io.BytesIO(page.screenshot()))) < 50
    for size in ("Fit", "8\u00d7"):
        page.get_by_label(size).check()
        assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_without_scripts_every_view_shows(visit):
    page = visit(java_script_enabled=False)
    assert page.locator(".view:visible").count() == 3 and not page.locator("input:visible").count()


@pytest.fixture(scope="module")
def movie_report(tmp_path_factory):
    folder, clean = tmp_path_factory.mktemp("movie"), [data.camera()[100:164, 180 + 3 * t :][:, :64] for t in range(6)]
    write_images(folder / "in", as_bytes(np.random.default_rng(0).normal(clean, 20)))
    run = spawn("denoise", "in", "-o", "out", "--report", "r.html", cwd=folder)
    assert run.returncode == 0, run.stderr
    return folder / "r.html"


def test_a_series_steps_and_plays_through_the_files_own_pixels(visit, movie_report):
    page = visit(320, movie_report)
    slider, name = page.get_by_label("Plane of the series"), page.locator(".series output")
    slider.press("ArrowRight")
    slider.press("ArrowRight")
    assert name.inner_text() == "2.png" and page.evaluate("document.documentElement.scrollWidth") <= 320

    def shown(selector):
        sources = (image.get_attribute("src").split(",")[1] for image in page.locator(selector).all())
        return [pixels(io.BytesIO(b64decode(source)))[..., 0] for source in sources]

    files = np.array([[pixels(movie_report.parent / side / f"{t}.png") for t in range(6)] for side in ("in", "out")])
    assert np.array_equal(shown(".step:visible img"), files[:, 2])
    assert np.array_equal(shown(".slice img"), files[:, :, 32])
    page.get_by_role("button", name="Play").click()
    page.wait_for_function("() => document.querySelector('.series output').textContent === '0.png'")
    slider.press("End")
    assert page.get_by_role("button").inner_text() == "Play"
