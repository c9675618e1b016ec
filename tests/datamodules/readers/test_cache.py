import errno
import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.panel import mapped
from metercast.datamodules.readers.formats import parquet
from metercast.datamodules.settings import SourceSettings


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(parquet, "CELLS_PER_PIECE", 1500)
    monkeypatch.setattr(parquet, "FEWEST_COLUMNS_OF_METERS", 5)
    monkeypatch.setattr(mapped, "CELLS_PER_CHUNK", 2000)
    Path("data").mkdir()


@pytest.fixture
def gappy(make_fleet):
    fleet = make_fleet(meters="abcdefg")
    fleet.iloc[100:130, 1], fleet.iloc[:400, 2], fleet.iloc[:50, 3] = np.nan, np.nan, 0
    return fleet


def long_form(fleet):
    return fleet.melt(var_name="meter", value_name="kWh", ignore_index=False).reset_index()


WRITERS = {
    "wide": lambda fleet: fleet.to_parquet("data/all.parquet"),
    "long by meter": lambda fleet: long_form(fleet).to_parquet("data/all.parquet"),
    "long by time": lambda fleet: (
        long_form(fleet).sort_values("timestamp").to_parquet("data/all.parquet", index=False)
    ),
    "partitioned": lambda fleet: long_form(fleet).to_parquet(
        "data", partition_cols=["meter"], basename_template="part-{i}.parquet"
    ),
    "a csv per month": lambda fleet: [
        part.to_csv(f"data/2021-{month:02d}.csv") for month, part in fleet.groupby(fleet.index.month)
    ],
}


def assert_same(ours, theirs):
    assert isinstance(ours.load, np.memmap)
    assert (ours.series, ours.grid, ours.unit) == (theirs.series, theirs.grid, theirs.unit)
    np.testing.assert_array_equal(ours.load, theirs.load)


@pytest.mark.parametrize("form", WRITERS)
def test_the_cache_holds_what_reading_into_memory_gives(gappy, form):
    WRITERS[form](gappy)
    for flags in (
        {"unit": "kWh"},
        {
            "series": ["d", "b"],
            "start": "2021-01-05",
            "mask": ["leading_zeros"],
            "resolution": "2h",
            "unit": "kWh",
        },
    ):
        settings = SourceSettings(path="data", **flags)
        assert_same(read_panel(replace(settings, cache="cache")), read_panel(settings))
    assert len(list(Path("cache").glob("v1-*/manifest.json"))) == 1


def test_a_wide_files_covariate_serves_every_piece(gappy):
    gappy.assign(temp=np.arange(1000.0)).to_parquet("data/all.parquet")
    (covariate,) = read_panel(
        SourceSettings(path="data", cache="cache", future_covariates=["temp"])
    ).covariates
    assert covariate.values.tolist() == [list(range(1000))]


def test_a_changed_source_or_a_damaged_cache_is_noticed(gappy, capsys):
    settings, file = SourceSettings(path="data", cache="cache"), Path("data/all.csv")

    def converts():
        assert_same(read_panel(settings), read_panel(replace(settings, cache="off")))
        return "Converting" in capsys.readouterr().err

    gappy.to_csv(file)
    assert [converts(), converts()] == [True, False]
    before = file.stat()
    file.write_text(file.read_text().replace("3.", "4."))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert [converts(), converts()] == [True, False]
    os.truncate(next(Path("cache").glob("*/*-load.npy")), 999)
    assert converts()
    manifest = next(Path("cache").glob("*/manifest.json"))
    for text in ("", manifest.read_text().replace('"format_version": 1', '"format_version": 2')):
        manifest.write_text(text)
        assert converts()
    with pytest.raises(InputError, match="lies among the data"):
        read_panel(replace(settings, cache="data/cache"))


def test_an_entry_of_earlier_readers_or_of_other_flags_is_not_served(home):
    home["load"].cumsum().to_csv("data/all.csv")
    settings = SourceSettings(path="data", cache="cache")
    first = read_panel(settings)
    (manifest,) = Path("cache").glob("*/manifest.json")
    earlier = json.loads(manifest.read_text()) | {"series": ["misread"]}
    del earlier["readers_version"]
    manifest.write_text(json.dumps(earlier))
    again = read_panel(settings)
    assert (again.series, again.notes, again.columns) == (first.series, first.notes, first.columns)
    assert read_panel(replace(settings, cumulative=False)).load.max() > 50 * first.load.max()


def test_a_full_disk_leaves_no_entry(metercast, gappy, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    assert "No space left" in metercast.refuses(
        "inspect", "--data.path", metercast.save(gappy), "--data.cache", "cache"
    )
    assert not list(Path("cache").glob("*/"))


def test_a_run_from_the_cache_equals_one_from_memory_and_converts_once(metercast, gappy):
    gappy.tz_localize("Europe/Oslo").to_parquet("data/all.parquet")
    mapped, plain = (metercast.fit("data", "--data.cache", cache) for cache in ("cache", "off"))
    torch.testing.assert_close(mapped.weights, plain.weights, rtol=0, atol=0)
    assert mapped.metrics["test"] == plain.metrics["test"]
    entries = set(Path("cache").glob("*/manifest.json"))
    pd.testing.assert_frame_equal(metercast.predict(mapped), metercast.predict(plain))
    assert set(Path("cache").glob("*/manifest.json")) == entries


def test_a_conversion_evicts_what_has_long_been_unused(fleet):
    def entries_after_reading(name):
        read_panel(SourceSettings(path=f"data/{name}.parquet", cache="cache"))
        return set(Path("cache").glob("*/manifest.json"))

    for name in ("unused", "used", "new"):
        fleet.to_parquet(f"data/{name}.parquet")
    (unused,) = entries_after_reading("unused")
    (used,) = entries_after_reading("used") - {unused}
    (foreign := Path("cache/mine/manifest.json")).parent.mkdir()
    foreign.touch()
    for manifest in (unused, used, foreign):
        os.utime(manifest, (0, 0))
    entries_after_reading("used")
    assert entries_after_reading("new") & {unused, used, foreign} == {used, foreign}
