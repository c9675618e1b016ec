"""The pages in a real browser."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import metercast as library

AWKWARD, GROUP, COVARIATE = "<img src=x onerror=alert(1)>", 'a "group" & </script>/?', "<b>price</b>"
PHONE, DESKTOP = {"width": 375, "height": 700}, {"width": 1280, "height": 800}
DROP = """text => {
  const drop = new DataTransfer();
  drop.items.add(new File([text], "export.csv"));
  return drop;
}"""
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    """A page that must ask no other host, and must raise no error and no dialog."""
    page, faults = browser.new_page(viewport=DESKTOP), []
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on(
        "request", lambda sent: sent.url.startswith(("http://127.0.0.1:", "data:")) or faults.append(sent.url)
    )
    yield page
    page.close()
    assert not faults


def check_both_widths(page, charts):
    expect(page.locator(".chart.js-plotly-plot:visible")).to_have_count(charts)
    for size in (PHONE, DESKTOP):
        page.set_viewport_size(size)
        for _ in range(100):  # Plotly follows a new size after a moment.
            if (width := page.evaluate("document.documentElement.scrollWidth")) <= size["width"]:
                break
            page.wait_for_timeout(100)
        assert width <= size["width"]


def test_an_export_is_dropped_asked_about_drawn_and_downloaded(page, address, tmp_path):
    times = pd.date_range("2024-03-01", periods=24 * 11, freq="h")
    load = pd.DataFrame(
        {AWKWARD: 5 + np.sin(times.hour / 4), "=1+1": 2 + np.cos(times.hour / 4)}, times
    ).round(2)
    text = load.rename_axis("time").to_csv(date_format="%m/%d/%Y %H:%M")
    load[:24].rename_axis("time").to_csv(tmp_path / "one day.csv", date_format="%m/%d/%Y %H:%M")
    page.goto(address("pretrained"))
    expect(page.get_by_text("The forecast will appear here.")).to_be_visible()

    page.set_input_files("[name=load]", tmp_path / "one day.csv")
    page.get_by_role("button", name="Forecast", exact=True).click()
    expect(page.get_by_role("alert")).to_contain_text("“Order of the dates: month, day, year”")
    expect(page.locator("#asked [name=date_order]")).to_be_focused()
    page.select_option("[name=date_order]", "mdy")
    page.fill("[name=timezone]", "America/New_York")

    held = []
    page.route("**/pages/forecast", lambda route: held.append(route))
    page.dispatch_event(".drop", "drop", {"dataTransfer": page.evaluate_handle(DROP, text)})
    expect(page.get_by_role("status")).to_have_text("Reading the file and forecasting…")
    page.unroute("**/pages/forecast")
    expect(page.locator("#result")).to_contain_text("The forecast from Tue 12 Mar 2024, 00:00")
    expect(page.locator("dl")).to_contain_text("export.csv: text with commas")
    assert page.locator("[data-shows] option").all_inner_texts() == [AWKWARD, "=1+1"]
    page.select_option("[data-shows]", "=1+1")

    chart = page.locator(".chart:visible")
    assert chart.locator(".legendtext").all_text_contents() == ["interval", "actual", "forecast"]
    chart.hover()
    expect(chart.locator(".hoverlayer")).to_contain_text("actual")
    whole = chart.evaluate("chart => chart.layout.xaxis.range")
    box = chart.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.8, box["y"] + box["height"] * 0.7, steps=3)
    page.mouse.up()
    assert chart.evaluate("chart => chart.layout.xaxis.range")[0] > whole[0]
    check_both_widths(page, charts=1)

    with page.expect_download() as download:
        page.get_by_text("Download forecast.csv").click()
    table = pd.read_csv(download.value.path())
    assert list(table) == ["series", "origin", "timestamp", "forecast", "q0.1", "q0.9", "status"]
    assert (table["series"].unique().tolist(), table["origin"][0]) == (
        [AWKWARD, "'=1+1"],
        "2024-03-12T00:00:00-04:00",
    )

    page.route("**/pages/forecast", lambda route: route.abort())
    page.get_by_role("button", name="Forecast", exact=True).click()
    expect(page.get_by_role("alert")).to_contain_text("The service does not answer")


def test_an_archive_is_shown_searched_and_explained(page, address, known, metercast):
    load = known.load["2024-01-01":"2024-03-14 09:00"].rename(columns={"m2": AWKWARD})
    load.loc["2024-03-12":, AWKWARD] = 0
    weather = known.weather["2024-01-01":].assign(**{COVARIATE: lambda table: np.arange(len(table)) % 5})
    meters = pd.DataFrame({"meter": load.columns, "group": GROUP})
    settings = {
        "covariates": [weather],
        "meters": meters,
        "issue_time": "10:00",
        "lookback": 168,
        "config": {"report": False},
    }
    run = library.fit(load[:"2024-03-09"], model="LinearRegression", quantiles=[0.1, 0.9], **settings)
    path = metercast.save(load)
    page.goto(address(run.checkpoint, Path("archive").resolve(), path=str(path)))
    expect(page.get_by_text("Nothing to score yet")).to_be_visible()

    known.replay("archive", ("2024-03-10", "2024-03-15"), load, library.load(run), covariates=[weather])
    page.reload()
    expect(page.locator("h1")).to_contain_text("Wednesday, 13 March 2024")
    expect(page.locator(".alerts li")).to_contain_text(["Its readings are zero for 58 hours"])
    assert page.locator("td a").first.inner_text() == AWKWARD
    check_both_widths(page, charts=2)

    page.fill("#search", "nobody")
    expect(page.locator("#matches")).to_contain_text("No meter or group has “nobody”")
    page.fill("#search", "GROUP")
    page.locator("#matches a").click()
    expect(page.locator("h1")).to_have_text(f"{GROUP} total")
    expect(page.locator(".headline")).to_contain_text("The forecast averages")
    check_both_widths(page, charts=4)
    assert COVARIATE in page.locator(".legendtext").all_text_contents()

    page.fill("#search", "<img")
    expect(page.locator("#matches a")).to_have_text([AWKWARD])
    page.press("#search", "Enter")
    expect(page.locator("h1")).to_have_text(AWKWARD)
    page.select_option("[data-chooses]", label="Mon 11 Mar 2024, 00:00")
    issued = pd.read_parquet("archive").query("series == @AWKWARD and origin.dt.day == 11")["forecast"].mean()
    expect(page.locator(".headline")).to_contain_text(f"averages {issued:.1f}")
    expect(page.locator("#explanation .warning")).to_have_count(0)

    path.write_text("time,load\n")
    page.reload()
    expect(page.get_by_role("alert")).to_contain_text(path.name)
