"""Reports in a real browser. BAYESDA_RESULTS names a folder of runs to check in place of the stored ones."""

import os
import shutil
from pathlib import Path

import matplotlib as mpl
import pytest
from figure_faults import faults
from playwright.sync_api import sync_playwright

import bayesda as bda
from bayesda.report.figures.style import SETTINGS, colours

FOLDER = os.environ.get("BAYESDA_RESULTS")
STORED = sorted(Path(FOLDER).glob("*/results.nc") if FOLDER else Path(__file__).parents[1].glob("data/*.nc"))
NOT_COMPARISONS = ("sweep", "estimates", "data", "forecast", "posterior", "reference")
COMPARISONS = [path for path in STORED if not path.name.startswith(NOT_COMPARISONS)]
REFERENCES = [path for path in STORED if path.name.startswith("reference")]
# Wide tables scroll inside a box of their own, and nothing else may leave its box.
LAYOUT_FAULTS = """() => {
    const faults = [], blocks = [...document.body.children];
    if (document.documentElement.scrollWidth > innerWidth) faults.push("the page scrolls sideways");
    for (const image of document.images)
        if (!image.naturalWidth || !image.alt || image.getBoundingClientRect().right > innerWidth)
            faults.push(`broken or cut off: ${image.alt}`);
    for (const own of document.querySelectorAll("h1, h2, h3, p, li, td, th, figcaption"))
        if (own.scrollWidth > own.clientWidth + 1) faults.push(`overflows: ${own.textContent}`);
    blocks.slice(1).forEach((own, i) => {
        if (own.getBoundingClientRect().top < blocks[i].getBoundingClientRect().bottom - 1)
            faults.push(`overlaps: ${own.textContent}`);
    });
    return faults;
}"""


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}-{path.stem}")


@pytest.fixture(scope="module")
def browser():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        pytest.fail("This test needs Chromium. Install it, or give its path in CHROMIUM.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@each(COMPARISONS + REFERENCES)
def test_the_page_is_whole_and_offline_at_any_width(path, browser, tmp_path):
    address, requests, errors = bda.load(path).report(tmp_path).as_uri(), [], []
    page = browser.new_page()
    page.on("request", lambda request: requests.append(request.url))
    # The page's own policy would block a request, and say so here.
    page.on("console", lambda message: errors.append(message.text))
    page.goto(address)
    for width in (1400, 375):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate(LAYOUT_FAULTS) == []
    assert [url for url in requests if not url.startswith("data:")] == [address] and not errors
    page.close()


@each(COMPARISONS)
def test_figures_are_legible_and_each_method_keeps_its_colour(path):
    comparison, found = bda.load(path), []
    colour = colours(comparison)
    assert len(set(colour.values())) == len(colour)
    with mpl.rc_context(SETTINGS):
        for name, figure in comparison.figures().items():
            found += [f"{name}: {fault}" for fault in faults(figure)]
            for legend in figure.legends:
                for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True):
                    if (method := text.get_text().removeprefix("through ")) in colour:
                        assert handle.get_color() == colour[method]
    assert found == []
