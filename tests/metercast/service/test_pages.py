"""The pages in a real browser."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

import metercast as library

AWKWARD, GROUP, TOKEN = "<img src=x onerror=alert(1)>", 'a "group" & </script>/?', "a-token-of-some-length"
PHONE, DESKTOP = {"width": 375, "height": 700}, {"width": 1280, "height": 800}
DROP = """text => {
  const drop = new DataTransfer();
  drop.items.add(new File([text], "export.csv"));
  return drop;
}"""
CLIPPED = """[document.documentElement, ...document.querySelectorAll(".table")]
  .filter(box => box.scrollWidth > box.clientWidth).length"""
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    """A page that must ask no other host, and must raise no error and no dialog."""
    page, faults = (
        browser.new_page(viewport=DESKTOP, http_credentials={"username": "", "password": TOKEN}),
        [],
    )
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on(
        "request", lambda sent: sent.url.startswith(("http://127.0.0.1:", "data:")) or faults.append(sent.url)
    )
    yield page
    page.close()
    assert not faults


def check_for_everyone(page):
    """The page names no flag, passes axe-core, and fits a phone."""
    assert not re.findall(r"--[a-z][\w.]+|`metercast \w+", page.inner_text("main"))
    assert [violation["id"] for violation in Axe().run(page).response["violations"]] == []
    page.set_viewport_size(PHONE)
    assert page.evaluate(CLIPPED) == 0
    page.set_viewport_size(DESKTOP)


def export(start, days, date_format="%Y-%m-%d %H:%M"):
    """Two meters that peak at 18:00."""
    times = pd.date_range(start, periods=int(24 * days), freq="h", name="time")
    shape = (
        2 + 3 * np.exp(-((times.hour - 18) ** 2) / 2) + np.random.default_rng(0).normal(0, 0.05, len(times))
    )
    return pd.DataFrame({AWKWARD: 2 * shape, "=1+1": shape}, times).round(2).to_csv(date_format=date_format)


def drop(page, text, on):
    page.dispatch_event(on, "drop", {"dataTransfer": page.evaluate_handle(DROP, text)})


def submit(page):
    page.get_by_role("button", name="Forecast", exact=True).press("Enter")


def download(page, name):
    with page.expect_download() as saved:
        page.get_by_role("link", name=name).click()
    return pd.read_csv(saved.value.path())


def tile(page, label):
    return page.locator(".tiles > div", has=page.get_by_text(label, exact=True)).locator("strong")


def test_a_dropped_export_gets_tomorrows_energy_peak_and_errors_across_a_clock_change(page, address):
    page.goto(address("pretrained", token=TOKEN))
    page.fill("[name=timezone]", "Europe/Berlin")
    page.get_by_role("button", name="More settings").click()
    page.fill("[name=unit]", "kW")
    drop(page, export("2024-10-05", 21.5), on="h1")
    expect(page.locator("#result h2").first).to_have_text(f"{AWKWARD}: Sunday 27 October 2024")
    page.select_option("#show", label="=1+1")
    expect(page.locator("#result h2").first).to_contain_text("=1+1")

    steps = download(page, "Download forecast.csv").query('series == "\'=1+1"')
    assert steps["timestamp"].str.startswith("2024-10-27").sum() == 25
    assert steps["timestamp"].iloc[-1] == "2024-10-27T23:00:00+01:00"
    day = download(page, "forecast.daily.csv").query('series == "\'=1+1"').iloc[-1]
    expect(tile(page, "Energy")).to_have_text(f"{day['energy']:.1f} kWh")
    expect(tile(page, "Peak")).to_have_text(f"{day['peak']:.2f} kW")
    expect(tile(page, "Time of the peak")).to_have_text("Sun 27 Oct, 18:00")
    assert (day["energy"], day["peak"]) == pytest.approx((57.5, 5), rel=0.1)
    assert 0 < float(tile(page, "Error of past forecasts").inner_text().rstrip("%")) < 5

    page.locator("picture").hover()
    expect(page.locator(".readout")).to_contain_text(re.compile(r"reading .* kW\sforecast"))
    check_for_everyone(page)


def test_the_answer_for_one_file_does_not_reach_the_next(page, address):
    page.goto(address("pretrained"))
    drop(page, export("2024-03-01", 1, "%d/%m/%Y %H:%M"), on=".drop")
    expect(page.locator(".choices > div")).to_contain_text(["Fri 01 Mar 2024", "Wed 03 Jan 2024"])
    check_for_everyone(page)
    page.locator("[data-answer*=dmy]").press("Enter")
    expect(page.locator("#result h2").first).to_contain_text("2 March 2024")
    expect(page.locator("[name=date_order]")).to_be_visible()

    Path("march.csv").write_text(export("2024-03-01", 11, "%m/%d/%Y %H:%M"))
    page.set_input_files("#load", "march.csv")
    expect(page.locator("#result")).to_be_empty()
    expect(page.locator("[name=date_order]")).to_have_value("")
    page.get_by_label("A week").check()
    submit(page)
    expect(page.locator("#result h2").first).to_contain_text("12 March 2024 to Monday 18 March 2024")
    expect(page.locator("section", has_text="By day").locator("tbody tr")).to_have_count(7)
    highest = download(page, "forecast.daily.csv").query("series == @AWKWARD").nlargest(1, "peak").iloc[0]
    expect(tile(page, "Time of the peak")).to_contain_text(f" {int(highest['day'][-2:])} Mar, 18:00")


def test_files_are_added_removed_and_chosen_again(page, address):
    Path("load.csv").write_text(export("2024-03-01", 3))
    times = pd.date_range("2024-03-01", periods=24 * 5, freq="h", name="time")
    for name, part in (("past.csv", times[:72]), ("ahead.csv", times[72:])):
        pd.DataFrame({"temperature [°C]": 5.0 + part.hour % 7}, part).to_csv(name)
    Path("wrong.csv").write_text("no table")
    page.goto(address("pretrained"))
    page.set_input_files("#load", "load.csv")
    for name in ("past.csv", "wrong.csv", "ahead.csv"):
        page.set_input_files("#covariates", name)
    page.get_by_role("button", name="Remove wrong.csv").click()
    submit(page)
    expect(page.locator("#result table")).to_contain_text(re.compile("past.csv.*ahead.csv", re.DOTALL))

    Path("load.csv").write_text(export("2024-03-01", 4))
    submit(page)
    expect(page.get_by_role("alert")).to_have_text(
        "load.csv has changed since you chose it. Choose it again."
    )
    page.set_input_files("#load", "load.csv")
    page.route("**/pages/forecast", lambda route: route.abort())
    submit(page)
    expect(page.get_by_role("alert")).to_contain_text("The service does not answer")


def test_a_checkpoints_archive_is_shown_searched_downloaded_and_explained(page, address, known, metercast):
    load = known.load["2024-01-01":"2024-03-14 09:00"].rename(columns={"m2": AWKWARD, "m3": "office_02"})
    load.loc["2024-03-12":, AWKWARD] = 0
    weather, meters = known.weather["2024-01-01":], pd.DataFrame({"meter": load.columns, "group": GROUP})
    settings = {"covariates": [weather], "meters": meters, "issue_time": "10:00", "lookback": 168}
    run = library.fit(
        load[:"2024-03-09"],
        model="LinearRegression",
        quantiles=[0.1, 0.9],
        config={"report": False},
        **settings,
    )
    path = metercast.save(load)
    page.goto(address(run.checkpoint, Path("archive").resolve(), path=str(path)))
    expect(page.locator("h1")).to_have_text("No forecast yet")

    known.replay("archive", ("2024-03-10", "2024-03-15"), load, library.load(run), covariates=[weather])
    page.reload()
    expect(page.locator("h1")).to_have_text("The forecast for Friday 15 March 2024")
    expect(page.locator("tr", has_text="open").first).to_contain_text([AWKWARD])
    check_for_everyone(page)

    page.get_by_role("searchbox").fill("office 02")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("office_02")
    archive = pd.read_parquet("archive").query("series == 'office_02'")
    latest = archive[archive["origin"].dt.day == 15]["forecast"]
    np.testing.assert_allclose(download(page, "Download this forecast")["forecast"], latest, rtol=1e-5)
    page.select_option("#origin", label="Mon 11 Mar, 00:00")
    issued = archive[archive["origin"].dt.day == 11]["forecast"].mean()
    expect(page.locator("#explanation .stressed")).to_contain_text(f"averages {issued:.1f}")
    expect(page.locator("#explanation .warning")).to_have_count(0)

    page.get_by_role("link", name=GROUP).click()
    expect(page.locator("section", has_text="Its meters").locator("tbody a").first).to_have_text(AWKWARD)
    expect(page.locator("#explanation .stressed")).to_be_visible()
    check_for_everyone(page)

    page.get_by_role("link", name="Forecast a file").click()
    page.set_input_files("#covariates", metercast.save(weather))
    drop(page, load.to_csv(), on="h1")
    expect(page.locator("#result h2").first).to_have_text(f"The total of {GROUP}: Friday 15 March 2024")
    expect(page.get_by_label("A week")).to_have_count(0)
