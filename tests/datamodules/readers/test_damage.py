"""Blocks, encodings, published weather, and what spreadsheets do to a file. All values are invented."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from metercast.datamodules.errors import InputError


def block(title, header, values, form="%F %R"):
    rows = "".join(f"{time:{form}},{value}\n" for time, value in values.items())
    return f"{title}\n{header}\n{rows}Total,{values.sum():.2f}\n\n"


def days(values):
    return [day for _, day in values.groupby(values.index.date)]


BLOCKS = {
    "meters": lambda load, other: block("Meter: 1", "Time,kWh", load) + block("Meter: 2", "Time,kWh", other),
    "columns": lambda load, other: block("Site", "Time,1", load) + block("Site", "Zeit,2", other),
    "meters by day": lambda load, other: "".join(
        block(f"Meter {name}\nDay: {day.index[0]:%d %b %Y}", "Time,kWh", day)
        for name, values in ((1, load), (2, other))
        for day in days(values)
    ),
    "dates in the titles": lambda load, other: "".join(
        block(f"Meter {name}\nDate: {day.index[0]:%F}", "Time,kWh", day, "%R")
        for name, values in ((1, load), (2, other))
        for day in days(values)
    ),
}


@pytest.mark.parametrize("kind", BLOCKS)
def test_blocks_of_several_meters(read, home, kind):
    panel = read("Report\n\n" + BLOCKS[kind](home["load"], home["gas"]))
    assert (panel.series, panel.grid.label(0)) == (("1", "2"), "2024-05-13T00:00:00")
    np.testing.assert_allclose(panel.load, home[["load", "gas"]].T, rtol=1e-6)


@pytest.mark.parametrize("where", ["title", "header"])
def test_blocks_of_import_and_export_through_a_clock_change(read, home, where):
    home = home.set_axis(pd.date_range("2024-10-24", periods=144, freq="h", tz="Europe/Berlin"))
    content = "".join(
        block(word if where == "title" else "Data", f"Time,Usage {word * (where == 'header')}", day[part])
        for day in days(home)
        for word, part in (("Received", "fed"), ("Delivered", "drawn"))
    )
    for channels, expected in (
        (None, home["drawn"]),
        (["Delivered", "-Received"], home["drawn"] - home["fed"]),
    ):
        panel = read(content, timezone="Europe/Berlin", channels=channels)
        np.testing.assert_allclose(panel.load[0], expected, atol=1e-6)


def test_blocks_of_summaries_are_skipped(read, home):
    daily = "Daily\nDate,kWh,Cost,Peak\n" + "".join(f"{day:%F},12.5,3,4\n" for day in home.index[::24])
    panel = read(block("Hourly", "Time,kWh", home["load"]) + daily + "Bill\nItem,Amount\nGrid,3\n")
    np.testing.assert_allclose(panel.load[0], home["load"], rtol=1e-6)
    assert "Skipped the block from line 151" in " ".join(map(str, panel.notes))


def test_a_column_per_day(read, home):
    pivot = home.pivot_table("load", home.index.strftime("%R"), home.index.strftime("%d/%m/%Y"))
    np.testing.assert_allclose(read(pivot.to_csv()).load[0], home["load"], rtol=1e-6)


def test_a_row_of_facts_gives_the_unit(read, home):
    assert read("PRM;Type;Unite;Pas\n42;Courbe;W;\n" + home["load"].to_csv(sep=";", decimal=",")).unit == "W"


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(
            (name, "cp1252")
            for name in ("Coruña", "Crèche", "Tromsø", "São Paulo", "Määrä", "Hall \u2013 west")
        ),
        *(("Gdańsk", encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1250")),
        ("Wrocław", "cp1250"),
        ("東京", "cp932"),
        ("Потребление", "cp1251"),
        ("사용량", "cp949"),
        ("電力量", "cp932"),
    ],
)
def test_the_encoding_of_a_name_is_recognised(read, home, name, encoding):
    panel = read(home["load"].rename(name).to_csv().encode(encoding))
    assert panel.series == (name,)
    assert f"encoded in {encoding.removesuffix('-sig')}" in panel.sources[0]


def test_a_given_encoding_is_checked_and_spares_unicode_weather(read, refusal, save, home):
    content = home["load"].rename("Москва").to_csv().encode("cp1251")
    weather = save(home["sun"].rename("temp (°C)").to_csv(), "w.csv")
    panel = read(content, encoding="cp1251", covariates=[weather])
    assert (panel.series, panel.covariates[0].name) == (("Москва",), "temp (°C)")
    for encoding in ("utf-8", "klingon"):
        assert f"cannot be read with --data.encoding {encoding}" in refusal(content, encoding=encoding)


@pytest.mark.parametrize(("parsed", "text"), [("%Y-%d-%m", "%d/%m/%Y"), ("%-d/%-m/%y", "%m/%d/%Y")])
def test_half_swapped_dates_are_swapped_back(read, parsed, text):
    times = pd.date_range("2023-01-05", "2023-03-03", freq="6h")
    rows = (f"{time:{text if time.day > 12 else parsed} %R},{at % 9}\n" for at, time in enumerate(times))
    panel = read("time,load\n" + "".join(rows))
    assert (panel.grid.label(0), panel.load[0].tolist()) == (times[0].isoformat(), [*np.arange(229) % 9])


def test_formulas_without_values_are_named(read_path, tmp_path, home):
    book = openpyxl.Workbook()
    book.active.append(["time", "meter", "kWh"])
    for time in home.index:
        book.active.append([time, "a", "=1+1"])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(
        InputError, match=r"Column 'kWh' .* formulas without values, as in C2.* Open and save"
    ):
        read_path(tmp_path / "book.xlsx")


@pytest.mark.parametrize("columns", [["load"], ["load", "gas"]])
def test_decimal_commas_between_commas(read, home, columns):
    content = home[columns].set_axis(list("ab")[: len(columns)], axis=1).to_csv()
    np.testing.assert_array_equal(read(content.replace(".", ",")).load, read(content).load)


def test_clock_times_as_numbers_beside_a_load_that_looks_like_them(read):
    rows = (
        f"{time:%Y%m%d},{time.hour * 100},{7 + time.hour % 5}.23\n"
        for time in pd.date_range("2023", periods=48, freq="h")
    )
    panel = read("Date,Time,kWh\n" + "".join(rows))
    assert (panel.series, panel.grid.label(1), panel.steps) == (("kWh",), "2023-01-01T01:00:00", 48)


def test_noaas_reports_are_in_standard_time_and_only_the_routine_ones_count(read, save, home):
    rows = [
        "STATION,DATE,REPORT_TYPE,DailyAverageDryBulbTemperature,HourlyDryBulbTemperature,HourlyPrecipitation,REPORT_TYPE"
    ]
    for at, time in enumerate(home.index):
        values = f"{50 + at % 9}{'s' * (at == 3)},{'T' if at % 2 else 0.5}"
        rows.append(f"72000000001,{time:%FT%H}:52:00,FM-15,,{values},FM-15")
        rows.append(f"72000000001,{time:%FT%H}:59:00,{'SOD  ,60,' if time.hour == 23 else 'FM-16,,99'},,x")
    flags = {"covariates": [save("\n".join(rows), "w.csv")], "timezone": "America/New_York"}
    temperature, rain = read(home["load"].to_csv(), **flags).covariates
    # 00:52 in standard time is 01:52 on the summer's clock.
    assert (temperature.values[0, 2:7].tolist(), rain.values[0, 2:4].tolist()) == (
        [50, 51, 52, 53, 54],
        [0.5, 0],
    )
    assert len(read(home["load"].to_csv(), **flags, future_covariates=[temperature.name]).covariates) == 1


def test_noaas_database_has_tenths_in_utc(read, save, home):
    rows = (f'{time:%FT%T},FM-12,"{"+9999,9" if time.hour == 1 else "-0012,1"}"\n' for time in home.index)
    weather = save("DATE,REPORT_TYPE,TMP\n" + "".join(rows), "w.csv")
    (air,) = read(home["load"].to_csv(), covariates=[weather], timezone="Europe/London").covariates
    np.testing.assert_allclose(air.values[0, :4], [np.nan, -1.2, np.nan, -1.2])


def test_the_japanese_agencys_codes_are_no_covariates(read, save, home):
    header = (
        "ダウンロードした時刻\n\n,見本,見本,見本\n年月日時,気温(℃),気温(℃),気温(℃)\n,,品質情報,均質番号\n"
    )
    rows = "".join(f"{time:%Y/%-m/%-d %-H:%M:%S},{time.hour}.5,8,1\n" for time in home.index)
    (air,) = read(
        home["load"].to_csv(), covariates=[save((header + rows).encode("cp932"), "w.csv")]
    ).covariates
    assert (air.name, air.measure.unit, air.values[0, :2].tolist()) == ("気温(℃)", "°C", [0.5, 1.5])


def test_open_meteo_keeps_its_offset_and_its_daily_block_is_skipped(read, save, home):
    facts = "latitude,longitude,utc_offset_seconds,timezone\n52.5,13.4,3600,Europe/Berlin\n\n"
    hourly = "time,temperature_2m (°C)\n" + "".join(f"{time:%FT%R},{time.hour}\n" for time in home.index)
    daily = "\ntime,rain_sum (mm),wind_max\n" + "".join(f"{day:%F},1,2\n" for day in home.index[::24])
    weather = [save(facts + hourly + daily, "w.csv")]
    (air,) = read(home["load"].to_csv(), covariates=weather, timezone="Europe/Berlin").covariates
    assert air.values[0, 1:4].tolist() == [0, 1, 2]


def test_a_column_of_weather_refuses_the_file_only_if_it_is_asked_for(read, refusal, save, home, notes):
    weather = [save(home[["sun"]].assign(rain=np.resize(["0.1", "0", "T"], 144)).to_csv(), "w.csv")]
    panel = read(load := home["load"].to_csv(), covariates=weather)
    assert (
        [air.name for air in panel.covariates],
        "'T' in column 'rain'" in notes(panel)["covariate_faulty"],
    ) == (
        ["sun"],
        True,
    )
    assert "line 4: 'T'" in refusal(load, covariates=weather, past_covariates=["rain"])
    assert "Found but not used: rain" in refusal(load, covariates=weather, future_covariates=["temp"])
