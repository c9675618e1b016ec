"""Totals of groups, and customers without readings."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import metercast as library
from metercast.lightning_modules.forecasts.hierarchy import Hierarchy, solve_multipliers

HOMES = [f"home{number}" for number in range(24)]
GROUPS = {"all": HOMES, "north": HOMES[:8], "south": HOMES[8:]}


@pytest.fixture(scope="module")
def homes():
    """A low base with spikes, so that the mean is twice the median."""
    random, times = np.random.default_rng(0), pd.date_range("2024", periods=2400, freq="h", name="time")
    spikes = random.exponential(1, (2400, 24)) * (random.random((2400, 24)) < 0.3)
    shape = 1.5 + np.sin(2 * np.pi * times.hour.to_numpy()[:, None] / 24)
    return pd.DataFrame((0.2 + 0.1 * random.random((2400, 24)) + spikes) * shape, times, HOMES).round(3)


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame({"meter": HOMES, "group": "all", "feeder group": ["north"] * 8 + ["south"] * 16})


@pytest.fixture(scope="module")
def run(homes, table, tmp_path_factory):
    model = library.models.ProfileMLP(width=16, quantiles=[0.1, 0.9], learning_rate=0.02)
    config = {"report": False, "trainer": {"max_steps": 60}}
    folder = tmp_path_factory.mktemp("totals") / "run"
    return library.fit(homes, model=model, meters=table, unit="kWh", stride=7, config=config, folder=folder)


def totals_of(forecast):
    return pd.DataFrame(forecast.attrs["totals"]).set_index("group")


def test_the_sparse_solution_is_that_of_the_textbook():
    random = np.random.default_rng(0)
    hierarchy = Hierarchy({"all": "abcd", "left": "ab", "again": "ab", "across": "bcx"}, tuple("abcde"))
    summing = np.vstack([hierarchy.membership.T.toarray(), np.eye(5)])
    base, variances = random.normal(size=(2, 9, 3)), random.uniform(0.5, 2, (2, 9))
    own, meters = torch.tensor(base).split([4, 5], dim=1)
    of_totals, of_meters = torch.tensor(variances).split([4, 5], dim=1)
    multipliers = solve_multipliers(own - hierarchy.sum(meters), hierarchy.covariance(of_meters), of_totals)
    moves = hierarchy.moves(multipliers, torch.arange(2), torch.arange(5).expand(2, -1))
    for origin, found in enumerate(meters + of_meters[..., None] * moves):
        weighted = summing.T / variances[origin]
        np.testing.assert_allclose(found, np.linalg.solve(weighted @ summing, weighted @ base[origin]))


def test_totals_are_unbiased_covered_and_set_beside_the_rules(metercast, run, homes):
    scores, load = run.metrics["totals"]["test"]["all"], homes.sum(axis=1).mean()
    assert run.metrics["test"]["bias"] * 24 / load < -0.25  # The medians fall far short.
    assert abs(scores["bias"] / load) < 0.04
    assert scores["mae"] < scores["mae_of_mean"] < scores["mae_of_day"]
    assert scores["coverage"] == pytest.approx(0.8, abs=0.07)
    printed = metercast.ok("test", "--ckpt_path", run.checkpoint, "--trainer.default_root_dir", "again").out
    (row,) = (line.split() for line in printed.splitlines() if line.startswith("all "))
    rules = [scores[f"mae{rule}"] for rule in ("", "_of_day", "_of_week", "_of_mean")]
    assert [*map(float, row[1:5])] == pytest.approx(rules, rel=1e-3)
    assert "The total of north" in Path("again/report.html").read_text()


def test_means_add_up_alike_in_predict_and_in_test(metercast, run):
    flags = ["--point", "mean", "--output", "test.parquet", "--report", "false"]
    metercast.ok("test", "--ckpt_path", run.checkpoint, *flags)
    tested, summed = pd.read_parquet("test.parquet"), pd.read_parquet("test.totals.parquet")
    origin = tested["origin"].max()
    means, medians = (library.predict(run, origin=origin, point=point) for point in ("mean", "median"))
    for group, members in GROUPS.items():
        total = totals_of(means).loc[group, "forecast"]
        for meters in (means, tested[tested["origin"] == origin]):
            sums = meters[meters["series"].isin(members)].groupby("timestamp")["forecast"].sum()
            np.testing.assert_allclose(sums, total, rtol=1e-4)
        np.testing.assert_allclose(
            summed.query("origin == @origin & group == @group")["forecast"], total, 1e-4
        )
    assert medians.attrs["totals"] == means.attrs["totals"]
    pd.testing.assert_frame_equal(medians.drop(columns="forecast"), means.drop(columns="forecast"))


def test_a_model_of_the_mean_is_not_raised_again(homes, table, tmp_path):
    settings = {"meters": table, "stride": 7, "config": {"report": False}, "strategy": "local"}
    run = library.fit(homes, model="WeeklyProfile", folder=tmp_path / "run", **settings)
    assert abs(run.metrics["totals"]["test"]["all"]["bias"] / homes.sum(axis=1).mean()) < 0.04


@pytest.mark.parametrize(("factor", "first"), [(1000, 0), (1000, -100), (-1, -100)])
def test_a_broken_meter_cannot_multiply_a_total(run, homes, factor, first):
    broken = homes.copy()
    broken.iloc[first:, 0] *= factor
    forecast, clean = library.predict(run, broken), totals_of(library.predict(run, homes))
    totals = totals_of(forecast)
    for column in ("forecast", "q0.9"):
        assert totals.loc["north", column].sum() == pytest.approx(clean.loc["north", column].sum(), rel=0.08)
    assert totals.groupby("group")["not_ok"].max().to_dict() == {"all": 1, "north": 1, "south": 0}
    share = re.search(r"not ok: all \((.*?)%", " ".join(forecast.attrs["repairs"]))
    assert float(share[1]) == pytest.approx(100 / 24, rel=0.25)


def test_a_total_of_broken_meters_has_no_narrower_interval(run, homes):
    broken = homes.copy()
    broken[GROUPS["north"]] *= [1000] * 4 + [0.001] * 4
    widths = [
        totals_of(library.predict(run, load, unit="kWh")).loc["north"].eval("`q0.9` - `q0.1`").mean()
        for load in (homes, broken)
    ]
    assert widths[1] > 0.9 * widths[0]


def test_the_mean_of_symmetric_noise_is_its_median_also_after_a_weekend(metercast, make_fleet):
    shape = make_fleet(1008)[["a"]]
    fleet = pd.DataFrame(
        shape.to_numpy() + np.random.default_rng(1).normal(0, 0.7, (1008, 24)), shape.index, HOMES
    )
    run = metercast.fit(fleet, "--data.lookback", 336)
    medians, means = (metercast.predict(run, "--point", point)["forecast"] for point in ("median", "mean"))
    assert (means / medians - 1).abs().mean() < 0.005


def test_a_new_group_gets_the_interval_of_its_own_forecast(run, table):
    calibrated, new = (
        totals_of(library.predict(run, meters=table.assign(group=name))) for name in ("all", "x")
    )
    widths = [
        (totals["q0.9"] - totals["q0.1"])[name].mean() for totals, name in ((calibrated, "all"), (new, "x"))
    ]
    assert widths[1] == pytest.approx(widths[0], rel=0.4)


def test_a_customer_without_readings_is_forecast_from_its_like_and_counts(run, homes, table):
    year = homes["home0"].mean() * 8760
    rows = [("twice", "home0", round(2 * year)), ("same", "home0", ""), ("usual", "south", 3000)]
    customers = pd.DataFrame(rows, columns=["meter", "like", "annual_kwh"]).assign(group="all")
    forecast = library.predict(run, homes, meters=pd.concat([table, customers]).fillna(""), point="mean")
    meters, totals = forecast.set_index("series"), totals_of(forecast)
    np.testing.assert_allclose(meters.loc["twice", "forecast"], 2 * meters.loc["same", "forecast"], 1e-3)
    assert meters.loc["same", "forecast"].sum() == pytest.approx(meters.loc["home0", "forecast"].sum(), 0.05)
    assert meters.loc["usual", "forecast"].sum() == pytest.approx(3000 / 365, rel=0.1)
    assert (meters.loc["same", "q0.9"].to_numpy() > meters.loc["home0", "q0.9"].to_numpy()).all()
    notes = {note["series"]: (note["status"], note["reason"][-24:]) for note in forecast.attrs["notes"]}
    assert (len(forecast.attrs["notes"]), notes["usual"]) == (3, ("fallback", "led to 3,000 kWh a year."))
    assert totals.loc["all", ["meters", "missing", "not_ok"]].iloc[0].tolist() == [27, 0, 3]
    assert totals.loc["all", "forecast"].sum() == pytest.approx(forecast["forecast"].sum(), rel=1e-5)


def test_the_checkpoint_keeps_its_customers_and_a_wrong_row_is_refused(metercast, make_fleet):
    fleet, table = make_fleet(2000, freq="15min"), Path("meters.csv")
    table.write_text("meter,like,annual_kwh\nnew,b,8760\n")
    run = metercast.fit(fleet, "--data.meters", table, "--data.unit", "kW", model="Persistence")
    for row, words in (("new,bb,1", "no meter and no group"), ('new,b,"3,50,0"', "no plain number")):
        table.write_text(f"meter,like,annual_kwh\n{row}\n")
        message = metercast.refuses("predict", "--ckpt_path", run.best, "--output", "out.csv")
        assert "line 2" in message
        assert words in message
    table.unlink()
    assert metercast.predict(run).query("series == 'new'")["forecast"].mean() == pytest.approx(1, rel=0.3)
    assert "no usable forecast" in str(library.predict(run.best, series=["a", "new"]).attrs["notes"])
