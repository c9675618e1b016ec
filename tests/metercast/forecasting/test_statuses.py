"""No forecast that rests on a fault is `ok`."""

from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch

import metercast as library

RIDGE = {"model": "LinearRegression", "quantiles": [0.1, 0.9], "config": {"report": False}}


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(1500, "abcdef") / [1, 10, 100, 1000, 10_000, 100_000]


@pytest.fixture
def run(metercast, fleet):
    return library.fit(fleet, folder="run", **RIDGE)


def by_meter(forecast, column):
    return forecast.groupby("series")[column].first().to_dict()


def test_faults_are_named_with_their_time_in_the_file_on_the_terminal_and_in_python(metercast, run, fleet):
    faulty = fleet.rename(columns={"f": "=new"})
    faulty["a"] *= 1000
    faulty.iloc[-48:, 1] = 0
    faulty["c"] *= -1
    faulty.iloc[-30:, 3] = faulty.iloc[-30, 3]
    faulty.iloc[-330:-1, 4] = np.nan
    command = ["predict", "--ckpt_path", run.checkpoint, "--strict", "--output", "out.csv", "--data.path"]
    result = metercast(*command, metercast.save(faulty))
    expected = dict.fromkeys("abcd", "suspect") | {"e": "short", "f": "none", "'=new": "ok"}
    assert (result.code, by_meter(pd.read_csv("out.csv"), "status")) == (1, expected)
    notes = pd.read_csv("out.notes.csv")
    assert notes[["series", "status"]].to_numpy().tolist() == [*map(list, expected.items())][:-1]
    starts = [fleet.index[step].isoformat() for step in (0, -48, 0, -30)]
    for reason, word, start in zip(notes["reason"], ("times", "zero", "sign", "stuck"), starts, strict=False):
        assert word in reason
        assert f"since {start}" in reason
        assert reason in result.err
    assert library.predict(run, faulty).attrs["notes"] == notes.to_dict("records")

    assert metercast(*command, metercast.save(fleet)).code == 0
    assert not Path("out.notes.csv").exists()
    assert "suspect" not in set(library.predict(run, faulty, screen=False)["status"])


def test_a_plain_trainer_gives_the_same_statuses(run, fleet):
    fleet.iloc[-48:, 1] = 0
    model = library.models.LinearRegression.load_from_checkpoint(run.checkpoint)
    trainer = lightning.Trainer(logger=False, enable_progress_bar=False, accelerator="cpu")
    table = pd.concat(trainer.predict(model, datamodule=library.LoadDataModule(fleet)))
    assert by_meter(table, "status") == dict.fromkeys("acdef", "ok") | {"b": "suspect"}


def test_a_sentinel_is_repaired_and_a_past_doubt_counts_only_if_it_matters(run, fleet):
    clean = library.predict(run, fleet)
    fleet.iloc[-9 * 24, 0], fleet.iloc[-200, 1], fleet.iloc[-180:-140, 2] = 9999999, 0, 0
    forecast = library.predict(run, fleet)
    assert by_meter(forecast, "status") == dict.fromkeys("abdef", "ok") | {"c": "suspect"}
    np.testing.assert_allclose(forecast["forecast"][:48], clean["forecast"][:48], rtol=0.05)
    assert "Masked 1 value" in forecast.attrs["repairs"][0]
    assert library.predict(run, fleet, screen=False)["forecast"][:24].abs().max() > 1000


@pytest.mark.parametrize("hours", [3, 48])
def test_a_short_history_gets_a_wide_interval(run, fleet, hours):
    model, covered = library.load(run), []
    for end in range(1200, 1476, 23):
        forecast = model.predict(fleet.iloc[end - hours : end].add_prefix("new "))
        actual = fleet.iloc[end : end + 24].to_numpy().T.ravel()
        covered.append((forecast["q0.1"] <= actual) & (actual <= forecast["q0.9"]))
        assert set(forecast["status"]) == {"short"}
    assert 0.65 < np.mean(covered) < 0.97


def test_only_a_meter_that_has_been_negative_gets_a_negative_forecast(metercast, fleet):
    fleet = (fleet - 3.5).clip(lower=0)
    fleet.iloc[100, 1] = -0.1
    run = library.fit(fleet, folder="run", **RIDGE)
    fleet.iloc[-400, 2] = -0.1
    lowest = library.predict(run, fleet[-500:]).groupby("series")[["forecast", "q0.1"]].min().min(axis=1)
    assert (lowest < 0).to_dict() == dict.fromkeys("adef", False) | dict.fromkeys("bc", True)


def test_a_checkpoint_of_an_unfinished_training_says_so(run):
    assert "cut short" not in str(library.predict(run).attrs["repairs"])
    torch.save(torch.load(run.checkpoint, weights_only=True) | {"cut_short": True}, "cut.ckpt")
    assert "cut short" in str(library.predict("cut.ckpt").attrs["repairs"])
