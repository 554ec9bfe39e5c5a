"""The report in a real browser: on a desktop, on a phone and in print."""

import hashlib
import shutil

import numpy as np
import pandas as pd
import pytest
from conftest import need

from fastfgm.cli import main

pytestmark = pytest.mark.slow

ENTITIES = ["<img src=x onerror=alert(1)>", "007", "A very long name of an entity " * 2, *"BCDEFG"]
SCREENS = {"desktop": (1280, 720), "phone": (375, 667)}
A4_WIDTH = 680  # In CSS pixels, within the page's margins.


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng, d = tmp_path_factory.mktemp("report"), np.random.default_rng(0), 45
    names = [f"risk number {k}" for k in range(d)]
    rows = {
        "name": names,
        "entity": ENTITIES * 5,
        "line": np.repeat(["motor", "fire", "motor"], 15),
    }
    rows |= {
        "distribution": "gamma",
        "mean": 1e7 * np.linspace(2, 1, d) * np.tile([3] * 3 + [1] * 6, 5),
        "cv": 0.4,
    }
    pd.DataFrame(rows).to_csv(folder / "book.csv", index=False)
    loadings = rng.uniform(0.2, 0.6, d)
    matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    pd.DataFrame(matrix, names, names).to_csv(folder / "matrix.csv")
    arguments = ["run", folder / "book.csv", "--correlation", folder / "matrix.csv"]
    arguments += ["--group-by", "entity,line", "--capital", "var", "--level", 0.9, "--level", 0.995]
    arguments += ["--title", "Q4 <capital>", "--currency", "£", "--date", "31 December"]
    assert main(list(map(str, [*arguments, "--report", folder / "report.html"]))) == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("google-chrome")
    need(program, "Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def opened(browser, folder, width, height):
    page, requests = browser.new_page(viewport={"width": width, "height": height}), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((folder / "report.html").as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    return page


@pytest.mark.parametrize("screen", SCREENS)
def test_the_first_screen_has_the_capital_its_split_and_the_diversification(
    browser, folder, screen
):
    width, height = SCREENS[screen]
    page = opened(browser, folder, width, height)
    assert page.locator("h1").inner_text() == "Q4 <capital>"
    assert page.locator(".dateline").inner_text() == "31 December · Amounts in £"
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for part in ".capital", ".waterfall", "#headline table":
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] <= height and box["x"] + box["width"] <= width, part
    capital = page.locator(".capital strong").inner_text()
    assert page.locator(".sum .value").inner_text() == capital
    assert capital in page.locator("#headline tbody tr").last.inner_text()
    # The diversification starts where the capital ends.
    saved, whole = (page.locator(f".{name} .bar").bounding_box() for name in ("saved", "sum"))
    assert saved["width"] > 3 and saved["x"] == pytest.approx(whole["x"] + whole["width"], abs=1)
    assert (
        page.locator("#headline img").count() == 0
        and ENTITIES[0] in page.locator("#headline").inner_text()
    )


def test_segments_fold_on_a_screen_and_are_whole_in_print(browser, folder):
    page = opened(browser, folder, A4_WIDTH, 900)
    assert [text[9:18] for text in page.locator("h3").all_inner_texts()] == [
        "VaR 0.9 l",
        "VaR 0.995",
    ]
    assert page.locator("tr.inner:visible").count() == page.locator(".matrix:visible").count() == 0
    page.locator("tbody.fold label").first.click()
    assert page.locator("tr.inner:visible").count() == 2 + 5
    page.emulate_media(media="print")
    assert page.locator("tr.inner:visible").count() == 2 * (18 + 45)
    assert page.locator(".matrix:visible").count() == 5
    assert page.evaluate("document.documentElement.scrollWidth") <= A4_WIDTH
    assert page.pdf(format="A4").startswith(b"%PDF")


def test_it_has_all_that_is_needed_to_repeat_the_run(browser, folder):
    page = opened(browser, folder, *SCREENS["desktop"])
    text = page.locator("body").text_content()
    for name in "book.csv", "matrix.csv":
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() in text
    assert "--group-by entity,line --capital var" in text and "fastfgm 0." in text
    matrix = pd.read_csv(folder / "matrix.csv", index_col=0)
    shown = page.locator(".matrix").last.locator("tbody tr").last.locator("td").all_text_contents()
    assert shown[0] == "45. risk number 44"
    assert list(map(float, shown[1:])) == pytest.approx(list(matrix.iloc[44, 40:]), abs=1e-6)
