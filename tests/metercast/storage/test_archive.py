import errno
import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow.parquet
import pytest

import metercast as library
from metercast.storage import archive as storage
from metercast.storage.archive import Archive

STORED = Path(__file__).parents[2] / "stored"
DAY = ("2024-03-05", "2024-03-05")
KILLED = """
import os, sys, pyarrow.parquet
from pathlib import Path
from metercast.storage.archive import Archive
source, write = Archive(Path(sys.argv[1])), pyarrow.parquet.ParquetWriter.write_table
def die_in_the_last_file(writer, table):
    write(writer, table)
    if "forecast" in table.column_names:
        writer.where.flush(), os._exit(9)
pyarrow.parquet.ParquetWriter.write_table = die_in_the_last_file
Archive(Path("archive")).add(next(source.read(source.issues()[-1:])))
"""


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*.parquet")}


def test_it_holds_what_was_issued_and_other_programs_read_it(metercast, known):
    flags = ["--ckpt_path", known.checkpoint, "--day", "2024-03-31", "--archive", "archive"]
    before = pd.Timestamp.now("UTC")
    assert (
        "Added the forecast of LinearRegression-"
        in metercast.ok("predict", *flags, "--output", "f.parquet").out
    )
    table, issued = pd.read_parquet("archive"), pd.read_parquet("f.parquet")
    assert list(table) == ["issued", "model", *issued, "kind"]
    assert table["issued"].between(before, pd.Timestamp.now("UTC")).all()
    pd.testing.assert_frame_equal(table.query("kind == 'meter'")[list(issued)], issued, check_dtype=False)
    totals = pd.read_parquet("f.totals.parquet").rename(columns={"group": "series"}).iloc[:, :6]
    kept = table.query("kind == 'total'").reset_index()[list(totals)]
    pd.testing.assert_frame_equal(kept, totals, check_dtype=False)
    assert duckdb.sql("select count(*), count(distinct series) from 'archive/*.parquet'").fetchall()[0] == (
        8 * 23,
        8,
    )


def test_the_same_again_adds_nothing_and_a_reissue_lies_beside_the_first(metercast, known):
    known.replay("archive", DAY)
    first = contents("archive")
    known.replay("archive", DAY)
    assert contents("archive") == first
    known.replay("archive", DAY, covariates=[known.weather + 1])
    assert first.items() < contents("archive").items()
    assert pd.read_parquet("archive").groupby("issued").size().tolist() == [8 * 24] * 2


def test_models_with_other_quantiles_keep_their_columns(metercast, known):
    settings = {"issue_time": "10:00", "unit": "kW", "config": {"report": False}}
    plain = library.fit(known.load["2024-01-01":], model="Persistence", **settings)
    known.replay("archive", ("2024-03-06", "2024-03-06"))
    known.replay("archive", DAY, model=library.load(plain), covariates=None)
    table = pd.read_parquet("archive")
    assert list(table)[5:] == ["forecast", "q0.1", "q0.9", "status", "mean", "kind"]
    assert table.groupby("model")["q0.9"].count().tolist() == [8 * 24, 0]


def test_a_kill_leaves_no_half_file(metercast, known, known_archive):
    known.replay("archive", DAY)
    before = pd.read_parquet("archive")
    root = {"PYTHONPATH": str(Path(library.__file__).parents[1])}
    assert subprocess.run([sys.executable, "-c", KILLED, known_archive], env=root).returncode == 9
    pd.testing.assert_frame_equal(pd.read_parquet("archive"), before)
    known.replay("archive", ("2024-04-08", "2024-04-08"))
    assert len(Archive(Path("archive")).issues()) == 2
    assert not list(Path("archive").rglob("*.partial"))


def test_a_full_disk_loses_nothing(metercast, known, monkeypatch):
    known.replay("archive", DAY)
    before, write = pd.read_parquet("archive"), pyarrow.parquet.ParquetWriter.write_table

    def fill_up(writer, table):
        write(writer, table)
        if "issued" in table.column_names:
            raise OSError(errno.ENOSPC, "full")

    flags = [
        "--ckpt_path",
        known.checkpoint,
        "--day",
        "2024-03-06",
        "--archive",
        "archive",
        "--output",
        "f.csv",
    ]
    with monkeypatch.context() as patch:
        patch.setattr(pyarrow.parquet.ParquetWriter, "write_table", fill_up)
        assert "No space left" in metercast.refuses("predict", *flags)
    assert Path("f.csv").exists()
    pd.testing.assert_frame_equal(pd.read_parquet("archive"), before)
    metercast.ok("predict", *flags)
    assert len(pd.read_parquet("archive")) == 2 * len(before)


def test_a_forecast_in_pieces_gives_the_same_file(tmp_path, known_archive, monkeypatch):
    monkeypatch.setattr(storage, "ROWS_PER_GROUP", 50)
    source, target = Archive(known_archive), Archive(tmp_path / "archive")
    (whole,) = source.read(source.issues()[:1])

    def piece(rows, members):
        arrays = {name: part[rows] for name, part in vars(whole).items() if hasattr(part, "ravel")}
        return replace(whole, **arrays, members=members)

    for is_new in (True, False):
        with target.adding(whole.issue) as draft:
            draft.add(piece(slice(0, 1), whole.members[:0, :1]))
            draft.add(piece(slice(1, 6), whole.members[:0, 1:]))
            draft.add_totals(piece(slice(6, None), whole.members))
        assert draft.was_new == is_new
    assert target.names() == source.names()[:1]
    pd.testing.assert_frame_equal(target.table(whole.issue), source.table(whole.issue))
    some, none = (next(target.read([whole.issue], names)) for names in (["m6", "m2", "north"], ["other"]))
    assert (list(some.names), some.meters, none.meters) == (["m2", "m6"], 2, 0)
    assert (some.quantiles == whole.quantiles[[1, 5]]).all()


def test_writers_at_once_add_each_forecast_once(tmp_path, known_archive):
    source, target = Archive(known_archive), Archive(tmp_path / "archive")
    forecasts = list(source.read(source.issues()[:6]))
    with ThreadPoolExecutor(6) as pool:
        added = list(pool.map(target.add, sorted(forecasts * 3, key=lambda forecast: forecast.issue.origin)))
    assert sum(added) == 6
    assert target.names() == source.names()[:6]
    assert len(pd.read_parquet(target.path)) == 6 * 8 * 24


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"unit": "MW"}, "have the unit kW, but this one has the unit MW"),
        ({"timezone": None}, "have the zone Europe/Berlin, but this one has no zone"),
        ({"resolution": pd.Timedelta("15min")}, "have steps of 1h, but this one has steps of 15min"),
    ],
)
def test_forecasts_that_could_not_be_scored_together_are_refused(known_archive, change, expected):
    archive = Archive(known_archive)
    forecast = next(archive.read(archive.issues()[:1]))
    with pytest.raises(library.InputError, match=expected):
        archive.add(replace(forecast, issue=replace(forecast.issue, **change)))


@pytest.mark.parametrize(
    ("archive", "output", "expected"),
    [
        ("mine", "f.csv", "mine holds notes.txt, which is no part of an archive"),
        ("mine/notes.txt", "f.csv", "cannot be a folder"),
        ("archive", "archive/f.csv", "lies within the archive"),
        ("exports/archive", "f.csv", "lies among the data"),
    ],
)
def test_a_folder_that_is_not_its_own_is_refused(metercast, known, archive, output, expected):
    Path("mine").mkdir(), Path("mine/notes.txt").touch(), Path("exports").mkdir()
    flags = [
        "--ckpt_path",
        known.checkpoint,
        "--data.path",
        "exports",
        "--archive",
        archive,
        "--output",
        output,
    ]
    assert expected in metercast.refuses("predict", *flags)


def test_a_unit_cannot_change_behind_forecasts_without_one(tmp_path, known_archive):
    source, archive = Archive(known_archive), Archive(tmp_path / "archive")
    *earlier, last = source.read(source.issues()[:4])
    for forecast, unit in zip(earlier, (None, "kW", None), strict=True):
        archive.add(replace(forecast, issue=replace(forecast.issue, unit=unit)))
    with pytest.raises(library.InputError, match="have the unit kW, but this one has the unit MW"):
        archive.add(replace(last, issue=replace(last.issue, unit="MW")))


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_another_unit_is_noticed_where_none_is_named(tmp_path, known_archive, factor):
    source, archive = Archive(known_archive), Archive(tmp_path / "archive")
    first, second = source.read(source.issues()[:2])
    archive.add(first)
    unnamed = replace(second, issue=replace(second.issue, unit=None))
    with pytest.raises(library.InputError, match="as if in another unit"):
        archive.add(replace(unnamed, values=second.values * factor))
    assert archive.add(replace(unnamed, values=second.values * 0))


def test_damaged_and_stray_files_stop_no_morning(metercast, known, known_archive):
    archive = Archive(Path(shutil.copytree(known_archive, "archive")))
    names = archive.names()
    Path("archive/lost+found").mkdir(), Path("archive/README.txt").touch()
    Path("archive", names[0]).write_bytes(b""), Path("archive", names[-1]).write_bytes(b"PAR1")
    Path("archive/_series", names[-3]).unlink()
    column = pyarrow.parquet.read_metadata(f"archive/{names[-4]}").row_group(0).column(5)
    with Path("archive", names[-4]).open("r+b") as file:
        file.seek(column.dictionary_page_offset + 100), file.write(b"rotten")
    flags = ["--ckpt_path", known.checkpoint, "--day", "2024-04-08", "--output", "f.csv"]
    result = metercast.ok("predict", *flags, "--archive", "archive")
    assert "Added the forecast" in result.out
    assert [result.err.count(f"{names[at]} is damaged") for at in (0, -1, -3, -4)] == [1] * 4
    assert "README.txt" in result.err
    assert "lost+found" not in result.err
    flags = ["--archive", "archive", "--data.path", metercast.save(known.load["2024-03-01":])]
    assert f"{names[0]} is damaged" in metercast.ok("monitor", *flags, "--output", "out").err


def test_a_forecast_that_is_made_again_mends_its_damaged_file(tmp_path, known_archive):
    source, archive = Archive(known_archive), Archive(tmp_path / "archive")
    (forecast,) = source.read(source.issues()[:1])
    archive.add(forecast)
    (archive.path / archive.names()[0]).write_bytes(b"PAR1")
    assert archive.add(forecast)
    assert len(pd.read_parquet(archive.path)) == 8 * 24


def test_a_newer_archive_is_refused(known_archive, monkeypatch):
    monkeypatch.setattr(storage, "FORMAT_VERSION", 0)
    with pytest.raises(library.InputError, match="newer metercast"):
        Archive(known_archive).issues()


def test_a_released_archive_with_new_files_is_read_by_pandas_and_duckdb(tmp_path):
    archive = Archive(Path(shutil.copytree(STORED / "archive-1" / "archive", tmp_path / "archive")))
    *_, last = archive.read(archive.issues())
    assert last.means is None
    before, later = len(pd.read_parquet(archive.path)), last.issue.origin + pd.Timedelta(days=1)
    archive.add(replace(last, issue=replace(last.issue, origin=later, plan={"a": 1}), means=last.values + 1))
    table = pd.read_parquet(archive.path)
    assert list(table)[-3:] == ["status", "mean", "kind"]
    assert (table["mean"] - table["forecast"]).dropna().tolist() == pytest.approx(
        [1] * (len(table) - before), abs=1e-3
    )
    files = f"'{archive.path}/*.parquet'"
    assert len(duckdb.sql(f"select * from {files}").to_arrow_table()) == len(table)
    means = duckdb.sql(f"select count(mean) from read_parquet({files}, union_by_name = true)")
    assert means.fetchall() == [(len(table) - before,)]
    (newest,) = archive.read(archive.issues()[-1:])
    assert (newest.means == last.values + 1).all()
    assert newest.issue.plan == {"a": 1}


@pytest.mark.parametrize("folder", sorted(STORED.glob("archive-*")), ids=lambda folder: folder.name)
def test_a_stored_archive_is_scored_recalled_and_added_to(metercast, folder):
    shutil.copytree(folder / "archive", "archive")
    flags = ["--archive", "archive", "--data.path", STORED / "load.csv"]
    metercast.ok("monitor", *flags, "--output", "out")
    now, then = (json.loads((path / "metrics.json").read_text()) for path in (Path("out"), folder))
    assert {name: now["issued"][name] for name in then["issued"]} == pytest.approx(then["issued"])
    assert now["totals"]["issued"]["all"]["mae"] == pytest.approx(then["totals"]["issued"]["all"]["mae"])
    flags += ["--data.meters", STORED / "run-4" / "meters.csv", "--data.covariates", folder / "weather.csv"]
    result = metercast.ok("predict", *flags, "--day", "2021-01-28", "--output", "f.csv")
    assert "The archive fills gaps" in result.err
    assert pd.read_parquet("archive")["origin"].nunique() == 3
