"""The page in a real browser."""

import shutil

import numpy as np
import pytest

import torchbnp as bnp
from benchmarks.harness.running import here
from tests.cli.test_updates import NEW, OLD, ROLES, UPDATE, name
from tests.report.cases import HOSTILE, hostile_file, table
from torchbnp.cli.commands import train
from torchbnp.report import page

pytestmark = pytest.mark.soak
ROWS = "#clusters tbody tr"


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver", reason="the browser test needs: pip install selenium")
    if (driver := shutil.which("chromedriver")) is None:
        pytest.skip("the browser test needs: apt-get install chromium chromium-driver")
    options = webdriver.ChromeOptions()
    for flag in ("headless", "no-sandbox", "disable-gpu", "disable-background-networking", "window-size=1400,1200"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        started.implicitly_wait(30)
        yield started


def find(browser, selector):
    return browser.execute_script("return [...document.querySelectorAll(arguments[0])]", selector)


def test_levels_search_sorting_clicks_and_hover(browser, tmp_path):
    from selenium.webdriver import ActionChains, Keys

    frame, options = hostile_file(tmp_path / "rows.parquet")
    assert here(train, *options, f"run_dir={tmp_path / 'out'}", "n_clusters=2") == 0
    browser.get((tmp_path / "out/report.html").as_uri())
    browser.find_element("css selector", "body[data-ready]")
    assert len(find(browser, ROWS)) == 2
    next(button for button in find(browser, "#levels button") if button.text == "4").click()

    def sizes():
        return [int(cell.text) for cell in find(browser, f"{ROWS} td:nth-child(2)")]

    assert sizes() == [75, 70, 65, 60]
    find(browser, "#clusters th button")[1].click()
    assert sizes() == [60, 65, 70, 75]
    search = find(browser, "#search")[0]
    for word, size, text in zip(["apple", "BOAT", "cloud", "drum"], [60, 65, 70, 75], HOSTILE, strict=False):
        search.send_keys(Keys.CONTROL, "a")
        search.send_keys(word)
        assert sizes() == [size]
        find(browser, ROWS)[0].click()
        detail = find(browser, "#detail")[0].get_attribute("textContent")
        assert all(own in detail for own in (text, HOSTILE[1], HOSTILE[2]))
        assert browser.execute_script("return document.getElementById('map').data[1].x.length") == size
    ActionChains(browser).move_to_element(find(browser, "#map .point")[0]).perform()
    tip = browser.find_element("css selector", "#tip:not([hidden])").get_attribute("textContent")
    assert any(key in tip and body in tip for key, body in zip(frame.key, frame.body, strict=True))
    assert "broken" not in browser.title
    assert not find(browser, "img")
    assert not browser.execute_script("return performance.getEntriesByType('resource').length")
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride", {"width": 380, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    )
    browser.refresh()
    browser.find_element("css selector", "body[data-ready]")
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 380


def test_a_page_that_had_to_be_packed_shows_in_a_notebook(browser, tmp_path, monkeypatch):
    frame, _, texts = table()
    model, texts = bnp.DPMixture().fit(frame, seed=0), np.char.multiply(texts, 5)
    monkeypatch.setattr(page, "_MOST_BYTES", len(model.report(frame, texts).html.encode()) - 1000)
    report = model.report(frame, texts)
    assert "The Apple" not in report.html
    (tmp_path / "notebook.html").write_text('<meta charset="utf-8">' + report._repr_html_())
    browser.get((tmp_path / "notebook.html").as_uri())
    browser.switch_to.frame(0)
    browser.find_element("css selector", "body[data-ready]")
    assert "apple" in find(browser, ROWS)[-1].get_attribute("textContent")


def test_an_update_s_changes_names_and_timeline(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OLD.to_csv("old.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    assert here(train, "data.path=old.csv", "run_dir=old", *ROLES) == 0
    name(boat=HOSTILE[1])
    assert here(train, *UPDATE, "names_path=names.csv") == 0
    browser.switch_to.default_content()
    browser.get((tmp_path / "new/report.html").as_uri())
    browser.find_element("css selector", "body[data-ready]")
    assert [title.text for title in find(browser, "#changes h3")] == ["New (1)", "Grew (1)", "Shrank (1)"]
    find(browser, "#changes button")[-1].click()
    detail = find(browser, "#detail")[0].get_attribute("textContent")
    assert all(text in detail for text in (HOSTILE[1], "0 rows", "earlier runboat", "2025-03-03: 200 rows"))
    assert len(find(browser, f"{ROWS} svg")) == 4
    assert not find(browser, "img")
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
