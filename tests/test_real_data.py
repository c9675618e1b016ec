"""The published facts of the real data sets. Accuracy on them is a benchmark's job."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.panel.calendar import holiday_calendar
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.side_files.holiday_file import read_holidays
from metercast.datamodules.settings import SourceSettings

CONFIG = Path(__file__).parents[1] / "configs" / "gefcom2012" / "global.yaml"


@pytest.mark.parametrize(
    ("file", "shape", "values", "total"),
    [
        ("gefcom2012/Load_history.csv", (20, 39_414), 761_400, 62_706_302_622),
        ("cambridge-estates/buildings_2017_2019.parquet", (55, 26_280), 1_441_990, 210_885_250.1),
        ("sgsc-households/homes_hourly.parquet", (64, 13_920), 885_539, 392_866.316),
        ("panama/load_weather_2019_2020.csv", (1, 9_610), 9_610, 11_646_391.4572),
        ("panama/train.csv", (1, 36_720), 36_720, 43_118_322.8093),
        ("panama/test_weeks.csv", (1, 10_416), 2_352, 2_878_499.1785),
        ("cambridge-estates/electricity_kwh.parquet", (120, 210_384), 14_454_240, 1_528_848_817.7),
    ],
)
def test_files_read_to_their_published_facts(shared_data, file, shape, values, total):
    panel = read_panel(SourceSettings(path=str(shared_data / file), screen=False))
    assert (panel.load.shape, panel.observed.sum()) == (shape, values)
    assert np.nansum(panel.load, dtype=np.float64) == pytest.approx(total, rel=1e-8)


@pytest.mark.parametrize(
    ("file", "flags", "first", "last", "unit", "values", "total"),
    [
        ("entsoe-finland-2021.csv", {}, "2021-01-01T00:00+01", "2021-12-31T23:00+01", "MW", 8760, 84_706_967),
        (
            "smard-germany-2024.csv",
            {"timezone": "Europe/Berlin"},
            "2024-01-01T00:00+01",
            "2024-12-31T23:45+01",
            "MWh",
            35_136,
            465_500_907.5,
        ),
        (
            "ercot-native-load-2020.xlsx",
            {"timezone": "America/Chicago"},
            "2020-01-01T00:00-06",
            "2020-12-31T23:00-06",
            None,
            79_056,
            763_559_199.194,
        ),
        (
            "ieso-demand-2019.csv",
            {"timezone": "UTC-5"},
            "2019-01-01T00:00-05",
            "2019-12-31T23:00-05",
            None,
            17_520,
            135_101_455 + 154_455_959,
        ),
        ("nem12-solar-month.csv", {}, "2023-03-01T00:00+10", "2023-03-31T23:55+10", "kWh", 8928, 270.738),
        (
            "green-button-coastal-2011.xml",
            {},
            "2011-01-01T00:00-08",
            "2011-12-31T23:00-08",
            "Wh",
            8760,
            4_425_305,
        ),
        (
            "aemo-nsw-2024-10.csv",
            {"timezone": "UTC+10", "stamps": "end"},
            "2024-10-01T00:00+10",
            "2024-10-31T23:55+10",
            None,
            8928,
            57_742_995.88,
        ),
        (
            "pge-green-button-2020.csv",
            {"timezone": "America/Los_Angeles"},
            "2020-07-04T00:00-07",
            "2020-08-31T23:45-07",
            "kWh",
            5664,
            2129.16,
        ),
        (
            "nyiso-integrated-2018-11-04.csv",
            {},
            "2018-11-04T00:00-04",
            "2018-11-04T23:00-05",
            None,
            275,
            376_427.7,
        ),
    ],
)
def test_exports_read_to_their_published_facts(shared_data, file, flags, first, last, unit, values, total):
    panel = read_panel(SourceSettings(path=str(shared_data / "exports" / file), **flags))
    span = [pd.Timestamp(time).isoformat() for time in (first, last)]
    assert [panel.grid.label(0), panel.grid.label(panel.steps - 1), panel.unit] == [*span, unit]
    assert panel.observed.sum() == panel.load.size == values
    assert panel.load.sum(dtype=np.float64) == pytest.approx(total, rel=1e-7)
    assert not [note for note in panel.notes if note.level == "warning"]


@pytest.mark.parametrize(
    ("file", "zone", "first", "values", "total"),
    [
        ("fingrid-datahub", "Europe/Helsinki", "2025-02-17T00:00", 288, 38.561),
        ("fluvius-nl", "Europe/Brussels", "2022-02-14T02:30", 374, 49.871),
        ("eloverblik-quarter-totals", "Europe/Copenhagen", "2022-06-27T00:00", 240, 159.87),
        ("enedis-courbe-de-charge", "Europe/Paris", "2023-10-27T00:00", 242, 161_245),
        ("enphase-report", "America/Denver", "2024-05-13T00:00", 120, 78_807),
        ("status-invalid-zeros", "Europe/Helsinki", "2024-02-12T00:00", 172, 233.9),
        ("sce-green-button", "America/Los_Angeles", "2025-02-17T00:00", 288, 51.77),
        ("dsmr-reader-hours", "Europe/Amsterdam", "2025-02-13T00:00", 144, 63.949),
        ("homewizard-registers", "Europe/Amsterdam", "2025-02-13T00:00", 383, 51.075),
        ("ameren-two-usages", "America/Chicago", "2025-02-17T00:00", 288, 128.73),
        ("smart-meter-texas-autumn", "America/Chicago", "2023-11-04T00:00", 292, 65.028),
        ("daily-stamped-2359", "America/Denver", "2025-01-13T00:00", 60, 1310.01),
        ("demand-beside-many-sources", "Europe/Paris", "2025-02-17T00:00", 384, 17_172_726),
        ("empty-formatted-rows", "America/New_York", "2025-02-03T00:00", 960, 126.694),
        ("days-beside-quarter-hours", "Europe/Vienna", "2025-02-03T00:00", 1344, 184.625),
        ("register-beside-usage", "Europe/Vienna", "2025-02-17T00:00", 384, 49.661),
        ("daily-tariff-registers", "Europe/Amsterdam", "2025-03-03T00:00", 42, 441),
        ("energy-community", "Europe/Vienna", "2025-02-10T00:00", 960, 131.691),
        ("meter-in-first-row-only", "Europe/Vienna", "2025-02-17T00:00", 384, 203.988),
        ("obis-rows", "Europe/Vienna", "2025-02-17T00:00", 384, 53.054),
    ],
)
def test_portals_exports_give_one_meter(shared_data, file, zone, first, values, total):
    (path,) = shared_data.glob(f"cases/*/{file}.*")
    panel = read_panel(SourceSettings(path=str(path), timezone=zone))
    assert (panel.grid.label(0)[:16], panel.load.shape) == (first, (1, values))
    assert panel.load.sum(dtype=np.float64) == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize(
    ("file", "zone", "total"),
    [("weather-noaa-lcd.csv", "America/New_York", 3938), ("weather-jma-shift-jis.csv", "Asia/Tokyo", 626.6)],
)
def test_agencies_weather(shared_data, tmp_path, file, zone, total):
    pd.Series(1.0, pd.date_range("2025-02-17", periods=96, freq="h"), name="kWh").to_csv(tmp_path / "l.csv")
    weather = [str(shared_data / "cases" / "exports" / file)]
    air = read_panel(
        SourceSettings(path=str(tmp_path / "l.csv"), timezone=zone, covariates=weather)
    ).covariates[0]
    assert (np.isfinite(air.values).sum(), np.nansum(air.values)) == (96, pytest.approx(total))


@pytest.mark.parametrize(
    ("file", "zone", "first", "step", "name", "values", "total"),
    [
        ("weather-dwd-daily.txt", "Europe/Berlin", "2025-01-20", "D", "TMK", 45, 152.2),
        ("weather-standard-time.csv", "America/Toronto", "2025-03-01", "h", "Temp (°C)", 984, 5757.2),
    ],
)
def test_weather_on_its_own_clock(shared_data, tmp_path, file, zone, first, step, name, values, total):
    pd.Series(1.0, pd.date_range(first, periods=values, freq=step, tz=zone), name="kWh").to_csv(
        tmp_path / "l.csv"
    )
    weather = [str(shared_data / "cases" / "portals" / file)]
    air = read_panel(
        SourceSettings(path=str(tmp_path / "l.csv"), timezone=zone, covariates=weather)
    ).covariates[0]
    assert (air.name, air.measure.unit, air.values[0, :values].sum()) == (name, "°C", pytest.approx(total))


def test_ausgrids_generation_is_not_load(shared_data):
    home = read_panel(SourceSettings(path=str(shared_data / "ausgrid-customer-12/data_2011-2012.csv")))
    assert (home.series, round(home.load.sum() / 2)) == (("GC",), 5938)
    sample = read_panel(SourceSettings(path=str(shared_data / "ausgrid-layout-sample/ausgrid_sample.csv")))
    assert (sample.series, sample.grid.label(0), sample.steps) == (("1",), "2012-07-01T00:00:00", 144)


def test_gefcoms_holidays_are_the_federal_ones(shared_data):
    listed = read_holidays(str(shared_data / "gefcom2012/Holiday_List.csv"), Conventions())
    assert len(listed) == 45
    assert set(listed) <= set(map(str, holiday_calendar("US", range(2004, 2009))))


def test_every_gefcom_zone_gets_all_stations(shared_data):
    folder = shared_data / "gefcom2012"
    settings = SourceSettings(
        path=str(folder / "Load_history.csv"), covariates=[str(folder / "temperature_history.csv")]
    )
    covariates = read_panel(settings).covariates
    assert [each.per_series for each in covariates] == [False] * 11
    assert sum(np.isfinite(each.values).sum() for each in covariates) == 433_554


def test_gefcom_yesterday_matches_the_reference(shared_data, metercast):
    path = shared_data / "gefcom2012" / "Load_history.csv"
    metercast.ok(
        *("fit", "--config", CONFIG, "--data.path", path, "--trainer.default_root_dir", "run"),
        *("--model", "Persistence", "--model.lag", 24),
    )
    test = json.loads(Path("run/metrics.json").read_text())["test"]
    assert (test["points"], round(test["mae_scaled"], 3)) == (3_772_320, 0.453)
