"""Both reports in a real browser."""

import shutil
from contextlib import chdir

import numpy as np
import pytest

from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import write_qc
from kpca_bids.io.bids.stored import figure_folder
from kpca_bids.reports.figure import Figure, Panel, Switch, save_figures
from kpca_bids.reports.slices import encode, paint
from kpca_bids.reports.subject import write_subject_report
from kpca_bids.workflows.cli.group import run_group
from tests.reports.derivatives import MARKUP, measure, store

sync_api = pytest.importorskip("playwright.sync_api")

# Without these, Chromium itself calls home.
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    out, bids = tmp_path_factory.mktemp("dérivés out"), tmp_path_factory.mktemp("bids")
    measured = measure(tmp_path_factory.mktemp("run"))
    for number in range(2, 9):
        store(out, f"sub-0{number}", measured, motion_absolute_max=1.2 - number / 10)
    store(out, "sub-01_run-1", measured, {"Manufacturer": MARKUP}, motion_absolute_max=12, warnings=[MARKUP])
    write_qc(names.qc(out, "sub-01_run-2"), {"status": "failed", "cause": MARKUP})
    picture = encode(paint(np.zeros((2, 2, 3)), None))
    switch = Switch("", *([Panel(picture, 1, label=label)] for label in ("old", "new")))
    with chdir(figure_folder(out, "01")):
        save_figures("sub-01_run-1", "other", [Figure("A switch", "", "", priority=2, switches=[switch])])
    (bids / "sub-09").mkdir()
    write_subject_report(out, "01")
    run_group(bids, out)
    return out


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("chromium is not on PATH")
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser):
    """A page that must end with no console message, no error, and no request but for a report."""
    page, complaints, requests = browser.new_page(), [], []
    page.set_default_timeout(120_000)
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error.message))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    page.close()
    assert complaints == []
    assert [url for url in requests if not url.startswith(("data:", "file:"))] == []
    assert all(".html" in url for url in requests if url.startswith("file:"))


def shown(page):
    """The label and the picture of each panel that the viewer shows."""
    images = page.locator(".viewer img:visible").all()
    return {image.get_attribute("alt"): image.get_attribute("src") for image in images}


def test_the_viewers_controls_work(page, out):
    page.goto((out / "sub-01.html").as_uri())
    assert shown(page) == {}
    page.locator("summary", has_text="Before and after").click()
    after = shown(page)
    number = next(iter(after)).split(", ")[1]
    assert list(after) == [f"After, {number}", f"Removed, {number}"]

    page.get_by_role("button", name="Before").click()
    before = shown(page)
    assert before[f"Before, {number}"] != after[f"After, {number}"]
    assert before[f"Removed, {number}"] == after[f"Removed, {number}"]
    page.locator(".viewer img:visible").first.click()
    assert shown(page) == after

    page.get_by_role("slider").press("ArrowRight")
    moved = shown(page)
    assert next(iter(moved)) == f"After, slice {int(number.split()[1]) + 1}"
    page.get_by_role("combobox").select_option(index=1)
    assert list(shown(page)) == list(moved)
    assert shown(page) != moved
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")


def test_a_switch_shows_one_of_its_two_sets_of_panels(page, out):
    page.goto((out / "sub-01.html").as_uri())
    page.locator("summary", has_text="A switch").click()
    assert list(shown(page)) == ["new"]
    page.get_by_role("button", name="Before").click()
    assert list(shown(page)) == ["old"]


@pytest.mark.parametrize(("name", "count"), [("sub-01.html", 3), ("group_dwi.html", 1)])
def test_markup_stays_text_and_the_page_fits_a_phone(page, out, name, count):
    page.set_viewport_size({"width": 400, "height": 800})
    page.goto((out / name).as_uri())
    assert page.locator("main").text_content().count(MARKUP) == count
    assert page.locator("script").count() == 1
    assert page.title().endswith("kpca-bids")
    assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_the_group_pages_lists_sorting_filter_and_links_work(page, out):
    page.goto((out / "group_dwi.html").as_uri())
    assert page.locator("#look td:first-child").all_inner_texts() == [
        "sub-01_run-1",
        "sub-01_run-2",
        "sub-09",
    ]
    rows = page.locator("#runs tr:visible td:first-child")
    by_motion = ["sub-01_run-1", *(f"sub-0{number}" for number in range(2, 9))]
    for order in (by_motion, by_motion[::-1]):
        page.get_by_role("button", name="Largest motion").click()
        assert rows.all_inner_texts() == [*order, "sub-01_run-2", "sub-09"]
    page.get_by_role("button", name="Verdict").click()
    assert rows.all_inner_texts()[:2] == ["sub-01_run-2", "sub-09"]
    page.get_by_role("searchbox").fill("missing")
    assert rows.all_inner_texts() == ["sub-09"]
    page.locator("circle.outlier").click()
    page.wait_for_url("**/sub-01.html#sub-01_run-1")
    assert page.locator(":target").inner_text().startswith("sub-01_run-1")
