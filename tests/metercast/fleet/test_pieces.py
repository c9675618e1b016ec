"""However a fleet is cut, its forecast is that of all meters at once."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import metercast as library
from metercast.fleet import sharing
from metercast.fleet.job import Job
from metercast.fleet.local import opening

CLI = Path(__file__).parents[3] / "cli.py"
PIECES = ["--meters_per_piece", 6]


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.setenv("METERCAST_CACHE", str(tmp_path / "scratch"))
    monkeypatch.setattr(sharing, "CELLS_PER_STRETCH", 15_000)
    return tmp_path / "scratch"


def in_pieces(utility):
    load = utility.save("load.parquet", utility.long)
    return ["predict", "--data.path", load, *PIECES, "--output", "out.csv"]


def tables(stem):
    """The files of an output, by their kind."""
    return {path.name.removeprefix(stem): pd.read_parquet(path) for path in Path().glob(f"{stem}.*parquet")}


@pytest.fixture
def both_ways(metercast, assert_same):
    def compare(*flags, only_in_pieces=()):
        metercast.ok("predict", *flags, "--output", "whole.parquet")
        result = metercast.ok("predict", *flags, *PIECES, *only_in_pieces, "--output", "cut.parquet")
        assert " pieces" in result.err
        whole, cut = tables("whole"), tables("cut")
        assert cut.keys() == whole.keys()
        for kind in whole:
            assert_same(cut[kind], whole[kind], kind)
            assert cut[kind].dtypes.equals(whole[kind].dtypes), kind
        return cut, result

    return compare


@pytest.fixture
def side_files(utility):
    weather, meters = (
        utility.save("weather.parquet", utility.weather),
        utility.save("meters.csv", utility.meters),
    )
    return ["--data.covariates", f"[{weather}]", "--data.meters", meters]


@pytest.fixture(scope="module")
def trained(utility):
    load = utility.wide.iloc[: 35 * 24].assign(gone=utility.wide["m0"] * 2)
    settings = {"covariates": [utility.weather], "meters": utility.meters, "unit": "kWh", "lookback": 168}
    folder, config = utility.folder / "run", {"report": False}
    run = library.fit(
        load,
        model="LinearRegression",
        quantiles=[0.1, 0.9],
        folder=folder,
        config=config,
        stride=5,
        **settings,
    )
    return ["--ckpt_path", run.checkpoint]


def test_forecasts_totals_customers_and_days_from_rows_in_the_order_of_time(
    both_ways, utility, side_files, scratch
):
    load = utility.save("by_time.parquet", utility.long.sort_values("time", kind="stable"))
    cut, result = both_ways(
        "--data.path", load, *side_files, "--daily", only_in_pieces=["--plot", "plot.png"]
    )
    statuses = cut[".parquet"].groupby("series")["status"].first()
    assert {"ok", "short", "suspect", "stale", "fallback"} == set(statuses)
    assert statuses["new a"] == statuses["new b"] == "fallback"
    assert cut[".totals.parquet"]["group"].nunique() == 6
    assert cut[".daily.parquet"].query("kind == 'total'")["peak_q0.9"].notna().all()
    assert "for 26 meters in kWh" in result.out
    assert Path("plot.png").stat().st_size > 10_000
    assert not list(scratch.iterdir())


def test_a_trained_model_with_its_copy_of_the_side_files_and_a_vanished_meter(both_ways, utility, trained):
    load, weather = (
        utility.save("load.parquet", utility.long),
        utility.save("weather.parquet", utility.weather),
    )
    flags = ["--data.path", load, "--data.covariates", f"[{weather}]", "--data.exclude", "[m3]"]
    cut, _ = both_ways(*trained, *flags, "--point", "mean", "--what_if", "temperature+3", "--monthly")
    assert set(cut[".parquet"].query("status == 'none'")["series"]) == {"gone", "m3"}


def test_a_wide_file_whose_meters_choose_their_stations(both_ways, utility):
    stations = (
        utility.weather.pivot(index="time", columns="station").droplevel(0, axis=1).add_prefix("temperature_")
    )
    load, weather = (
        utility.save("wide.csv", utility.wide.reset_index()),
        utility.save("stations.csv", stations.reset_index()),
    )
    _, result = both_ways("--data.path", load, "--data.covariates", f"[{weather}]", "--limit", 5)
    assert result.err.count("Each meter reads the temperatures that best explain") == 1


def test_weather_in_the_loads_own_table_or_named_after_meters_or_missing(both_ways, utility):
    station = utility.meters.set_index("meter")["station"]
    own = utility.weather.merge(station[:18].reset_index()).drop(columns="station")
    load = utility.save("embedded.parquet", utility.long.merge(own, how="left"))
    both_ways(
        "--data.path", load, "--data.future_covariates", "[temperature]", "--origin", "2024-04-09T00:00"
    )
    named = (
        own.pivot(index="time", columns="meter")
        .droplevel(0, axis=1)[["m1", "m14"]]
        .add_prefix("temperature_")
    )
    weather = utility.save("named.parquet", named.reset_index())
    both_ways("--data.path", utility.save("load.parquet", utility.long), "--data.covariates", f"[{weather}]")


def test_the_unit_of_a_temperature_is_guessed_once_for_all_pieces(both_ways, utility):
    station = utility.meters.set_index("meter")["station"][:24].reset_index()
    own = utility.weather.merge(station).rename(columns={"temperature [°C]": "temperature"})
    # By themselves, the last six meters would pass for degrees Celsius.
    own["temperature"] += np.where(own["meter"].isin(station["meter"][18:]), 15, 55)
    load = utility.save("load.parquet", utility.long.merge(own.drop(columns="station")))
    flags = ["--data.future_covariates", "[temperature]", "--origin", "2024-04-09T00:00"]
    _, result = both_ways("--data.path", load, *flags)
    assert result.err.count("Took temperature in °F") == 1


def test_steps_units_and_registers_that_only_some_pieces_have(both_ways, utility):
    rows = utility.long.assign(unit="kWh").rename(columns={"kwh": "value"})
    is_fine, is_counted = rows["meter"].isin(["m13", "m14"]), rows["meter"] == "m19"
    rows.loc[is_fine, "value"] /= 2
    rows.loc[is_counted, "value"] = rows["value"][is_counted].cumsum()
    is_small = rows["meter"].isin([f"m{number}" for number in range(6, 12)]) & (rows["value"] != 99999)
    rows.loc[is_small, "value"] *= 1000
    rows.loc[is_small, "unit"] = "Wh"
    halves = rows[is_fine].assign(time=rows["time"] + pd.Timedelta("30min"))
    rows = pd.concat([rows, halves]).sort_index(kind="stable").reset_index(drop=True)
    cut, result = both_ways("--data.path", utility.save("mixed.parquet", rows), "--data.end", "2024-04-10")
    assert "running totals" in result.err
    assert len(cut[".parquet"]) == 24 * 24


def test_the_archive_gets_the_same_issue_and_adapts_the_same_intervals(
    metercast, both_ways, assert_same, utility, trained
):
    model, weather = library.load(trained[1]), utility.save("weather.parquet", utility.weather)
    with_gone = utility.wide.assign(gone=utility.wide["m0"] * 2)
    for day in pd.date_range("2024-04-02", periods=7):
        model.predict(with_gone, day=day.date(), archive="archive", covariates=[utility.weather])
    shutil.copytree("archive", "other")
    flags = [
        *trained,
        "--data.path",
        utility.save("load.parquet", utility.long),
        "--data.covariates",
        f"[{weather}]",
    ]
    _, result = both_ways(*flags, "--archive", "archive", only_in_pieces=["--archive", "other"])
    assert "Adapted the intervals to the errors of 7 days" in result.err
    for part in ("", "_series", "_weather"):
        whole, cut = (
            pd.read_parquet(max(Path(name, part).glob("2*.parquet"))) for name in ("archive", "other")
        )
        whole, cut = (table.drop(columns="issued", errors="ignore") for table in (whole, cut))
        assert_same(cut, whole, part)
    again = metercast.ok("predict", *flags, *PIECES, "--archive", "other", "--output", "cut.parquet")
    assert "has this forecast already" in again.out


def test_a_meter_that_cannot_be_read_gets_its_status_and_leaves_the_others_alone(
    metercast, assert_same, utility
):
    rows = utility.long.astype({"kwh": str})
    metercast.ok("predict", "--data.path", utility.save("texts.parquet", rows), "--output", "whole.parquet")
    rows.loc[rows.index[rows["meter"] == "m1"][5], "time"] = pd.Timestamp("2099-01-01", tz="Europe/Berlin")
    rows.loc[rows.index[rows["meter"] == "m19"][2], "kwh"] = "12 apples"
    rows.loc[len(rows)] = [None, rows["time"][0], "1"]
    result = metercast.ok(
        "predict", "--data.path", utility.save("broken.parquet", rows), *PIECES, "--output", "cut.parquet"
    )
    whole, cut = tables("whole"), tables("cut")
    is_broken = cut[".parquet"]["series"].isin(["m1", "m19"])
    assert set(cut[".parquet"]["status"][is_broken]) == {"none"}
    assert_same(cut[".parquet"][~is_broken], whole[".parquet"][~is_broken])
    assert "meter 'm19', row 3: '12 apples'" in " ".join(cut[".notes.parquet"]["reason"])
    assert "warning: The readings of m1, m19 cannot be read" in result.err
    assert "Left out the rows that name no meter" in result.err


def test_the_whole_fleet_is_refused_as_it_would_be_at_once(metercast, utility, trained):
    load = ["--data.path", utility.save("load.parquet", utility.long), "--output", "out.csv"]
    for flags in (
        [*load, "--origin", "2020-01-01"],
        [*load, "--max_age", "1h"],
        [*trained, *load, "--origin", "2024-04-20"],
    ):
        assert metercast.refuses("predict", *flags, *PIECES) == metercast.refuses("predict", *flags)
    assert "--workers must be 1 or more" in metercast.refuses("predict", *load, "--workers", 0)
    assert not Path("out.csv").exists()


def test_a_multivariate_model_is_not_cut(metercast, fleet):
    run = metercast.fit(fleet, "--data.strategy", "multivariate", model="LinearRegression")
    assert metercast.predict(run, "--meters_per_piece", 1).equals(metercast.predict(run))


def test_a_large_fleet_is_cut_unasked(metercast, utility, monkeypatch):
    monkeypatch.setattr(opening, "MOST_READINGS_AT_ONCE", 10_000)
    monkeypatch.setattr(opening, "MOST_METERS_AT_ONCE", 10)
    monkeypatch.setattr("metercast.fleet.pieces.READINGS_PER_PIECE", 8000)
    load = utility.save("load.parquet", utility.long)
    assert "in 3 pieces" in metercast.ok("predict", "--data.path", load, "--output", "out.csv").err


def test_an_interrupted_run_leaves_the_last_forecast_and_no_issue(metercast, utility, monkeypatch, scratch):
    flags = in_pieces(utility)
    metercast.ok(*flags, "--origin", "2024-04-09")
    before, work = {path: path.read_bytes() for path in Path().glob("*out*")}, Job.in_one_round

    def interrupt(job, predictor, panel, share):
        if "m23" in panel.series:
            assert len(list(Path().glob("*out*"))) > len(before)  # The other pieces are in a draft.
            raise KeyboardInterrupt
        return work(job, predictor, panel, share)

    interrupt.__name__ = work.__name__
    monkeypatch.setattr(Job, "in_one_round", interrupt)
    assert metercast(*flags, "--archive", "archive").code == 130
    assert {path: path.read_bytes() for path in Path().glob("*out*")} == before
    assert not list(Path().glob("archive/*.parquet"))
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(("most_bytes", "full"), [(20_000, "scratch"), (300_000, "use out.")])
def test_a_full_disk_leaves_the_last_forecast_and_no_issue(metercast, utility, scratch, most_bytes, full):
    flags = ["predict", "--data.path", utility.save("load.parquet", utility.long), "--output", "out.csv"]
    metercast.ok(*flags)
    before, limits = Path("out.csv").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, limits[1]))
    try:
        result = metercast(*flags, *PIECES, "--data.horizon", "7d", "--archive", "archive")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.code == 2
    assert full in result.err.splitlines()[-1]
    assert Path("out.csv").read_bytes() == before
    assert not [*Path().glob(".*partial"), *Path().glob("archive/*.parquet"), *scratch.iterdir()]


def test_worker_processes_give_the_same_forecast(both_ways, utility, side_files):
    both_ways(
        "--data.path",
        utility.save("load.parquet", utility.long),
        *side_files,
        only_in_pieces=["--workers", 2],
    )
    assert not [child for child in psutil.Process().children() if "spawn_main" in " ".join(child.cmdline())]


@pytest.mark.exhaustive
@pytest.mark.parametrize("victim", ["worker", "command", "Ctrl-C"])
def test_a_killed_process_leaves_no_forecast_and_no_worker(metercast, utility, scratch, victim):
    flags = in_pieces(utility)
    command = subprocess.Popen(
        [sys.executable, CLI, *map(str, flags), "--workers", "2"],
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
    )
    workers = []
    while len(workers) < 2 and command.poll() is None:
        time.sleep(0.05)
        workers = [
            child
            for child in psutil.Process(command.pid).children()
            if "spawn_main" in " ".join(child.cmdline())
        ]
    time.sleep(1)
    if victim == "Ctrl-C":
        os.killpg(command.pid, signal.SIGINT)
    else:
        os.kill(workers[0].pid if victim == "worker" else command.pid, signal.SIGKILL)
    errors = command.communicate(timeout=120)[1]
    assert command.returncode == {"worker": 2, "command": -signal.SIGKILL, "Ctrl-C": 130}[victim]
    assert ("Try fewer --workers" in errors) == (victim == "worker")
    assert "Traceback" not in errors
    psutil.wait_procs(workers, timeout=30)
    assert not any(worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE for worker in workers)
    assert not Path("out.csv").exists()
    metercast.ok(*flags)
    assert not list(scratch.iterdir())


@pytest.mark.exhaustive
def test_months_ahead_with_the_simulated_paths_of_totals(both_ways, utility, side_files):
    cut, _ = both_ways(
        "--data.path",
        utility.save("load.parquet", utility.long),
        *side_files,
        "--data.horizon",
        "20d",
        "--monthly",
    )
    assert np.isfinite(cut[".monthly.parquet"].query("kind == 'total'")["peak_q0.9"]).all()
