import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from metercast.datamodules.errors import InputError
from metercast.datamodules.readers.formats import detection, documents, parquet


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(24 * 70, ["007", "2021"]).shift(-30, freq="D").rename_axis("time")


def one(fleet, meter):
    return fleet[meter].rename("Load (kW)").to_csv()


def by_month(fleet):
    return [part for _, part in fleet.groupby(fleet.index.to_period("M"))]


ARRANGEMENTS = {
    "per meter": lambda fleet: {f"{meter}.csv": one(fleet, meter) for meter in fleet},
    "per year": lambda fleet: {
        f"load_{year}.csv": part.to_csv() for year, part in fleet.groupby(fleet.index.year)
    },
    "folder per meter": lambda fleet: {
        f"meter={meter}/{part.index[0]:%b_%Y}.csv": one(part, meter)
        for meter in fleet
        for part in by_month(fleet)
    },
    "numbered folders and random names": lambda fleet: {
        f"{meter}/{part.index[0]:%Y/%m}/part-{part[meter].sum():.0f}f.csv": one(part, meter)
        for meter in fleet
        for part in by_month(fleet)
    },
    "own columns": lambda fleet: {
        f"export ({n}).tsv": fleet[meter].to_csv(sep="\t", float_format="%.4f")
        for n, meter in enumerate(fleet)
    },
    "overlapping": lambda fleet: {"a.csv": fleet[:1200].to_csv(), "b.csv": fleet[1190:].to_csv()},
    "rolling": lambda fleet: {
        "dump_2020-12-05.csv": fleet[:1200].to_csv(),
        "dump_2020-12-25.csv": fleet[480:].to_csv(),
    },
    "per day, month first": lambda fleet: {
        f"{day:%Y%m%d}.txt": part.to_csv(date_format="%m/%d/%Y %R")
        for day, part in fleet.groupby(fleet.index.date)
    },
}


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def assert_is(panel, fleet):
    assert (panel.series, panel.grid.label(0)) == (tuple(fleet), fleet.index[0].isoformat())
    np.testing.assert_array_equal(panel.load, fleet.to_numpy(np.float32).T)


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_a_folder_a_glob_and_a_zip_give_the_fleet(save, read_path, tmp_path, fleet, arrangement):
    files = ARRANGEMENTS[arrangement](fleet) | {"README.txt": "Read me.", "logo.png": "x", ".DS_Store": "x"}
    for name, text in files.items():
        save(text, f"data/{name}")
    for path in (tmp_path / "data", tmp_path / "data" / "*", save(zipped(files), "data.zip")):
        panel = read_path(path)
        assert_is(panel, fleet)
        assert sum("README.txt" in repair or "logo.png" in repair for repair in map(str, panel.notes)) == 2


@pytest.mark.parametrize("line", [b"\n", b"\r", b" \r\n", b",,\n"])
def test_a_flood_of_empty_lines_is_refused_packed_or_not(refusal, fleet, line):
    content = fleet.to_csv().encode() + line * 1_200_000
    for file in (content, gzip.compress(content), zipped({"a.csv": content})):
        assert "mostly empty, above the limit of 1,100,000" in refusal(file)


def test_many_filled_lines_are_read(read, fleet, monkeypatch):
    monkeypatch.setattr(detection, "ALWAYS_ALLOWED_LINES", 10)
    assert_is(read(fleet.to_csv(lineterminator="\r\r\n")), fleet)


def test_a_gzip_of_100_million_empty_lines_is_not_unpacked(refusal):
    assert "more than the limit: 32 MiB" in refusal(gzip.compress(b"\n" * 10**6) * 100)


@pytest.mark.parametrize("cached", [False, True])
def test_parquet_that_unpacks_to_a_huge_table_is_refused(refusal, monkeypatch, tmp_path, cached):
    monkeypatch.setattr(parquet, "ALWAYS_UNPACKED_CELLS", 1000)
    content = pd.DataFrame({"time": pd.Timestamp("2021"), "load": np.ones(10**6)}).to_parquet()
    assert "unpacks to 2,000,000 cells" in refusal(content, cache=str(tmp_path / "cache") if cached else None)


def test_the_format_is_told_by_the_content(read, fleet):
    for content in (
        gzip.compress(fleet.to_csv().encode()),
        fleet.to_parquet(),
        zipped({"a.zip": zipped({"b": fleet.to_csv()})}),
    ):
        assert_is(read(content), fleet)


@pytest.mark.parametrize("per", ["meter", "month"])
def test_sheets(read_path, tmp_path, fleet, per):
    sheets = {f"{part.index[0]:%B}": part for part in by_month(fleet)}
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Invented"]}).to_excel(book, sheet_name="Notes")
        for name, part in (
            sheets if per == "month" else {meter: fleet[meter].rename("kW") for meter in fleet}
        ).items():
            part.to_excel(book, sheet_name=name, startrow=2, startcol=1)
    assert_is(read_path(tmp_path / "book.xlsx"), fleet)


def test_a_sheet_with_merged_dates_and_a_faulty_cell(read_path, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "kW"])
    for value, time in enumerate(pd.date_range("2021-01-13", periods=48, freq="h")):
        book.active.append([None if time.hour else time.date(), time.time(), value])
    book.save(tmp_path / "book.xlsx")
    assert read_path(tmp_path / "book.xlsx").load[0].tolist() == list(range(48))
    for cell, expected in (
        ("C9", r"book.xlsx \(sheet Sheet\), row 9: 'oops'"),
        ("XFD1000000", "cell XFD1000000"),
    ):
        book.active[cell] = "oops"
        book.save(tmp_path / "book.xlsx")
        with pytest.raises(InputError, match=expected):
            read_path(tmp_path / "book.xlsx")


@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("style", ["h:mm", "[h]:mm", "General"])
def test_a_sheet_with_day_numbers_and_times_that_were_filled_down(read_path, tmp_path, from_1904, style):
    book = openpyxl.Workbook()
    book.epoch = pd.Timestamp("1904-01-01" if from_1904 else "1899-12-30").to_pydatetime()
    book.active.append(["Date", "Time", "kW"])
    for hour in range(120):
        book.active.append(
            [(pd.Timestamp("2021-01-13") - book.epoch).days + hour // 24, hour / 24 - 1e-12 * hour, hour % 7]
        )
        book.active.cell(hour + 2, 2).number_format = style
    book.active.row_dimensions[1_048_576].height = 20
    book.save(tmp_path / "book.xlsx")
    panel = read_path(tmp_path / "book.xlsx")
    assert (panel.grid.label(0), panel.load[0].tolist()) == (
        "2021-01-13T00:00:00",
        [hour % 7 for hour in range(120)],
    )


@pytest.mark.parametrize("keys", [("meter_id", "month"), ("k", "p"), ("p", "k")])
def test_partitions_by_period_are_no_meters(read_path, tmp_path, fleet, keys):
    meter, period = keys[::-1] if keys[0] == "p" else keys
    long = fleet.melt(var_name=meter, value_name="load", ignore_index=False).reset_index()
    long.assign(**{period: long["time"].dt.month}).to_parquet(
        tmp_path / "data", partition_cols=list(keys), index=False
    )
    assert_is(read_path(tmp_path / "data"), fleet)


def test_files_that_show_their_side_decide_it_for_those_that_do_not(save, read_path, tmp_path, fleet):
    ends = fleet.shift(1, freq="h")
    for name, part in enumerate((ends[5:240], ends[240:480], ends[480:720])):
        save(part.to_csv(), f"{name}.csv")
    save(ends[720:].to_csv(), "3.csv")
    assert_is(read_path(tmp_path), fleet[5:])


def test_files_in_other_units_and_steps_are_brought_together(save, read_path, tmp_path):
    for name, unit, value, freq in (("a", "kWh", 2, "h"), ("b", "Wh", 250, "15min")):
        times = pd.date_range("2021-01-13", "2021-01-15", freq=freq, inclusive="left", name="time")
        save(pd.Series(value, times, name=unit).to_csv(), f"{name}.csv")
    panel = read_path(tmp_path)
    assert (panel.series, panel.unit, panel.load.tolist()) == (("a", "b"), "kWh", [[2] * 48, [1] * 48])


def test_a_later_file_revises_a_few_readings_but_not_all(save, read_path, tmp_path, fleet):
    long = fleet.melt(var_name="meter", value_name="load", ignore_index=False)
    save(long.to_csv(), "1.csv")
    save(long[:3].assign(load=-1).to_csv(), "2.csv")
    panel = read_path(tmp_path)
    assert panel.load[0, :3].tolist() == [-1] * 3
    assert any("At 3 times, readings in" in repair for repair in map(str, panel.notes))
    save(long.assign(load=-1).to_csv(), "2.csv")
    with pytest.raises(InputError, match="give different readings for the same meters"):
        read_path(tmp_path)


def test_one_faulty_file_stops_the_folder(save, read_path, tmp_path, fleet):
    save(fleet.to_csv(), "a.csv")
    save("time,c\n2021-01-13 00:00,1\n2021-01-13 01:00,oops\n", "b.csv")
    with pytest.raises(InputError, match=r"b.csv, line 3: 'oops'"):
        read_path(tmp_path)


def test_archives_have_limits(refusal, monkeypatch, fleet):
    monkeypatch.setattr(documents, "ALWAYS_UNPACKED_BYTES", 2**20)
    blanks = b" " * 2**22
    for content in (
        gzip.compress(blanks),
        zipped({"a.csv": blanks}),
        zipped({"a.csv.gz": gzip.compress(blanks)}),
    ):
        assert "unpacks to more than the limit" in refusal(content)
    nested = text = fleet.to_csv().encode()
    for _ in range(4):
        nested = gzip.compress(nested)
    assert "within 3 archives" in refusal(nested)
    assert "damaged or incomplete" in refusal(gzip.compress(text)[:-50])
