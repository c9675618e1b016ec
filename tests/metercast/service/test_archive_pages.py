"""What the morning's pages say. test_pages.py has what needs a browser."""

import html
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metercast as library

METERS, DEAD = 120, 60
MORNINGS = pd.date_range("2024-03-15 10:00", periods=3)


@pytest.fixture(scope="module")
def fleet_archive(tmp_path_factory):
    """The first DEAD meters have read zero since 12 March, and the very first for a day longer."""
    times = pd.date_range("2024-02-15", MORNINGS[-1], freq="h", inclusive="left", name="time")
    noise = np.random.default_rng(0).normal(0, 0.3, (len(times), METERS))
    names = [f"site_{number:03}" for number in range(METERS)]
    load = pd.DataFrame(5 + np.sin(times.hour.to_numpy() / 4)[:, None] + noise, times, names).round(2)
    load.loc["2024-03-12":, names[:DEAD]] = 0
    load.loc["2024-03-11":, names[0]] = 0
    meters = pd.DataFrame({"meter": names, "group": [f"feeder {number % 6}" for number in range(METERS)]})
    folder, model = tmp_path_factory.mktemp("fleet"), library.load("pretrained")
    for morning in MORNINGS:
        for archive in ("all", "first") if morning == MORNINGS[0] else ("all",):
            model.predict(
                load[times < morning], meters=meters, issue_time="10:00", unit="kW", archive=folder / archive
            )
    return folder, load


@pytest.fixture
def review(client, fleet_archive):
    """Serves an archive with some of the readings."""

    def serve(readings=None, archive="all"):
        (fleet_archive[1] if readings is None else readings).to_csv("load.csv")
        return client("pretrained", fleet_archive[0] / archive, path=str(Path("load.csv").resolve()))

    return serve


def words(answer):
    main = answer.text.partition("<main>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", main)).split())


def names(answer):
    return re.findall(r'<a href="series\?name=[^"]*">([^<]*)</a>', answer.text)


def test_every_meter_and_alert_can_be_reached(review):
    service = review()
    assert names(service.get("/"))[0] == "site_000"  # It has been dead for the longest.
    pages = [
        names(service.get("/alerts", params={"show": "open", "text": "dead", "page": page}))
        for page in (1, 2)
    ]
    assert (len(pages[0]), sorted(pages[0] + pages[1])) == (50, [f"site_{n:03}" for n in range(DEAD)])
    assert names(service.get("/meters?sort=-name&page=99"))[-1] == "feeder 0"
    assert names(service.get("/search?text=SITE 11"))[:2] == ["site_011", "site_110"]
    in_doubt = service.get("/meters", params={"group": "feeder 1", "show": "attention"})
    assert names(in_doubt) == [f"site_{number:03}" for number in range(1, DEAD, 6)]
    assert "ok 10 of 20 10 suspect" in words(service.get("/series?name=feeder 1&kind=total"))
    assert service.get("/series").url.path == "/meters"
    missing = service.get("/series?name=nobody")
    assert (missing.status_code, "no meter called 'nobody'" in words(missing)) == (404, True)


def test_the_first_morning_shows_its_forecast_and_gives_its_numbers(review, fleet_archive):
    service = review(fleet_archive[1][:"2024-03-15 09:00"], "first")
    issued = pd.read_parquet(fleet_archive[0] / "first")
    energy, text = issued.query("kind == 'meter'")["mean"].sum(), words(service.get("/"))
    assert text.startswith("The forecast for Saturday 16 March 2024")
    assert float(re.search(r"Energy ([\d,]+) kWh", text)[1].replace(",", "")) == pytest.approx(energy, abs=1)
    assert "do not reach any forecast yet" in text
    for query, series in (("", METERS + 6), ("name=feeder 1&kind=total", 21), ("name=site_100", 1)):
        table = pd.read_csv(io.BytesIO(service.get(f"/issued.csv?{query}").content))
        assert len(table) == 24 * series
        expected = issued[issued["series"].isin(table["series"])]
        np.testing.assert_allclose(table["forecast"], expected["forecast"], rtol=1e-5)


def test_the_overview_says_what_was_scored_and_what_was_not(review, fleet_archive):
    load = fleet_archive[1]
    text = words(review().get("/"))
    assert "The scores of Saturday 16 March 2024 60 of 120 meters could be scored, for 100%" in text
    assert re.search(r"The readings end [\d,]+ days ago", text)

    text = words(review(load[:"2024-03-16 09:00"]).get("/"))
    assert "The scores of part of Saturday 16 March 2024 60 of 120 meters could be scored, for 42%" in text
    assert "1 day before those of the latest forecast" in text
    assert "1 of 120 meters could be scored" in words(review(load[["site_100"]]).get("/"))


def test_a_short_export_gives_no_false_calm(review, fleet_archive):
    page = review(fleet_archive[1]["2024-03-15":]).get("/")
    assert re.search(r'class="warning">The readings cover only 58 hours, so a dead or stuck', page.text)
    assert "Meters that need attention: 6" in words(page)


def test_readings_that_cannot_be_read_give_a_page_without_flags(review):
    service = review()
    Path("load.csv").write_text("time,load\n")
    answer = service.get("/")
    assert (answer.status_code, "load.csv" in words(answer), "--" in words(answer)) == (500, True, False)
