"""The page in a real browser."""

import shutil

import numpy as np
import pandas as pd
import pytest

import torchbnp as bnp
from benchmarks.harness.running import here
from examples import samples
from tests.cli.test_updates import NEW, OLD, ROLES, UPDATE, name
from tests.report.cases import HOSTILE, hostile_file, table
from torchbnp.cli.commands import train
from torchbnp.report import gathering, page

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


def open_page(browser, path):
    browser.switch_to.default_content()
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    browser.get(path.as_uri())
    browser.find_element("css selector", "body[data-ready]")


def trace(browser, name):
    return browser.execute_script("return document.getElementById('map').data.find(t => t.name === arguments[0])", name)


def texts_of(browser, selector):
    return [element.get_attribute("textContent") for element in find(browser, selector)]


def test_search_zoom_colouring_and_the_download(browser, tmp_path, monkeypatch):
    from selenium.webdriver import Keys
    from selenium.webdriver.support.ui import Select, WebDriverWait

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gathering, "_MOST_SAMPLED", 700)  # so that some ids are not on the map
    samples.write(tmp_path)
    frame = pd.read_csv("tickets.csv").assign(note="=1+1")
    frame.to_csv("tickets.csv", index=False)
    assert here(train, "data.path=tickets.csv", "data.keep_columns=[theme,note]", "run_dir=out") == 0
    labels = pd.read_csv("out/labels.csv").set_index("ticket_id")
    open_page(browser, tmp_path / "out/report.html")
    names = set(pd.read_csv("out/clusters.csv")["name"])
    assert set(texts_of(browser, "#names span")) == names

    search = find(browser, "#search")[0]
    search.send_keys("courier")
    on_map = browser.execute_script("return JSON.parse(document.getElementById('data').textContent).sample.row")
    found = [on_map[at] for at in trace(browser, "found")["customdata"]]
    assert sorted(found) == sorted(set(on_map) & set(frame.index[frame.message.str.contains("courier")]))
    for row in frame.index.difference(on_map)[::100]:
        search.send_keys(Keys.CONTROL, "a")
        search.send_keys(frame.ticket_id[row])
        assert texts_of(browser, "#hits li button") == [str(labels.cluster[frame.ticket_id[row]])]
    search.send_keys(Keys.CONTROL, "a")
    search.send_keys(Keys.DELETE)

    Select(find(browser, "#color")[0]).select_by_visible_text("note")
    assert len(set(trace(browser, "all")["marker"]["color"])) == 1
    Select(find(browser, "#color")[0]).select_by_visible_text("theme")
    assert len(set(zip(trace(browser, "all")["marker"]["color"], frame.theme[on_map], strict=True))) == 5
    find(browser, ROWS)[0].click()
    assert texts_of(browser, "#breakdown td") == ["late", "300", "100%", "27%", ""]

    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    for tab in ("further", "doubtful"):
        find(browser, f"#{tab}")[0].click()
        find(browser, "#download")[0].click()
        path = WebDriverWait(browser, 30).until(lambda _, tab=tab: next(tmp_path.glob(f"cluster-*-{tab}.csv"), None))
        saved = pd.read_csv(path)
        assert len(saved) == len(find(browser, "#rows li")) > 5
        assert saved.text.tolist() == frame.message[saved.row].tolist()
        assert set(zip(saved.theme, saved.note, strict=True)) == {("late", "'=1+1")}
    assert labels.probability[saved.id[0]] == labels.probability[labels.theme == "late"].min()

    chosen = trace(browser, "chosen")
    view = {f"{axis}axis.range": np.quantile(chosen[axis], [0.02, 0.98]).tolist() for axis in "xy"}
    browser.execute_script("return Plotly.relayout('map', arguments[0]).then(() => 0)", view)
    assert len(set(texts_of(browser, "#names span")) - names) >= 2
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


def test_a_table_s_profiles_are_sentences_with_one_fact_a_column(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples.write(tmp_path)
    options = "data.categorical=[channel,newsletter]", "model.missing=marginalize", "data.label_column=segment"
    assert here(train, "data.path=customers.csv", "run_dir=out", *options) == 0
    open_page(browser, tmp_path / "out/report.html")
    next(row for row in find(browser, ROWS) if "families" in row.text).click()
    columns = texts_of(browser, "#detail .column")
    assert len(columns) == len(set(columns))
    readers = pd.read_csv("customers.csv").eval("reads = newsletter == 'yes'")
    here_, overall = readers.reads[readers.segment == "families"].mean(), readers.reads.mean()
    assert f"newsletter is yes for {here_:.0%}, against {overall:.0%} overall." in texts_of(browser, "#detail")[0]
