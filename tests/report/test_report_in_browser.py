import json
import os
import shutil

import numpy as np
import pytest

from tests.helpers import altered
from tests.report.browser import Browser

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(
    not CHROMIUM or os.name != "posix", reason="needs chromium on PATH, on Linux or macOS"
)

ROWS = 20_000
ODD_IDS = [
    "<script>",
    "</script><script>window.ran = 1</script>",
    "<!--",
    "<!--<script>",
    "<img src=x onerror='window.ran = 1'>",
    '&amp; "β" \\',
]


@pytest.fixture(scope="module")
def results(fit):
    random = np.random.default_rng(0)
    table = (
        fit.results().query("status == 'ok'").sample(ROWS, replace=True, random_state=0, ignore_index=True)
    )
    table["feature"] = [*ODD_IDS, *(f"gene{number}" for number in range(len(ODD_IDS), ROWS))]
    table["log2_fc"] = random.permutation(ROWS) / 1000 - 10
    table.loc[100, "log2_fc"], table.loc[101, "lower"] = np.nan, -np.inf
    table.loc[102, ["p_value", "fdr"]] = 1e-300
    return table.assign(contrast=ODD_IDS[1])


@pytest.fixture(scope="module")
def browser(fit, results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    altered(fit, results=results, warnings=ODD_IDS).report(folder / "report.html")
    browser = Browser(CHROMIUM, folder / "profile")
    try:
        browser.start()
        browser.open(folder / "report.html")
        yield browser
    finally:
        browser.close()


def search(browser, text):
    box = "document.querySelector('.data-table input')"
    browser.evaluate(f"{box}.value = {json.dumps(text)}; {box}.dispatchEvent(new Event('input'))")


def click(browser, label):
    buttons = "[...document.querySelectorAll('.data-table button')]"
    browser.evaluate(f"{buttons}.find(button => button.textContent === {json.dumps(label)}).click()")


def texts(browser, selector):
    return browser.evaluate(f"[...document.querySelectorAll({json.dumps(selector)})].map(e => e.textContent)")


def features(browser):
    return texts(browser, ".data-table td:first-child")


def test_it_opens_on_the_strongest_of_all_rows_without_network_or_errors(browser):
    assert texts(browser, "output") == ["1\N{EN DASH}25 of 20,000"]
    assert features(browser)[0] == "gene102"
    assert "1.00e-300" in texts(browser, ".data-table tbody tr:first-child td")
    assert browser.evaluate("document.images.length > 4 && [...document.images].every(i => i.naturalWidth)")
    requested = [event["request"]["url"] for event in browser.events("Network.requestWillBeSent")]
    assert [url.rpartition("/")[2] for url in requested if not url.startswith("data:")] == ["report.html"]
    assert not browser.events("Runtime.exceptionThrown") and not browser.events("Log.entryAdded")


def test_markup_in_ids_stays_text(browser):
    for name in ODD_IDS:
        search(browser, name)
        assert name in features(browser)
    assert texts(browser, ".verdict li") == ODD_IDS
    assert browser.evaluate("[document.scripts.length, window.ran ?? null]") == [2, None]


def test_search(browser):
    search(browser, "GENE1999")
    assert features(browser)[0] == "gene1999" and len(features(browser)) == 11
    search(browser, "gene19999 ok")
    assert features(browser) == ["gene19999"]
    search(browser, "no such gene")
    assert features(browser) == [] and texts(browser, "output") == ["No row matches"]


def test_sorting_is_by_number_with_gaps_last_and_pages_follow_it(browser, results):
    search(browser, "")
    click(browser, "log2_fc")
    assert features(browser) == list(results.nsmallest(25, "log2_fc")["feature"])
    click(browser, "log2_fc")
    click(browser, "Next")
    assert features(browser) == list(results.nlargest(50, "log2_fc")["feature"][25:])
    click(browser, "lower")
    assert features(browser)[0] == "gene101" and "-∞" in texts(browser, ".data-table td")
    click(browser, "feature")
    click(browser, "feature")
    assert features(browser)[:2] == ["gene19999", "gene19998"]


def test_sorting_and_searching_stay_quick(browser):
    milliseconds = browser.evaluate("""
        Math.min(...["gene1", "gene2", "gene3"].map(text => {
            const start = performance.now(), box = document.querySelector(".data-table input");
            document.querySelectorAll(".data-table th button")[1].click();
            box.value = text;
            box.dispatchEvent(new Event("input"));
            document.body.offsetHeight;
            return performance.now() - start;
        }))""")
    print(f"{milliseconds:.0f} ms")
    assert milliseconds < 1000 and len(features(browser)) == 25
