from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from benchmarks.suite.tasks import SEEN_IN_OTHER_YEARS, TASKS
from metercast.lightning_modules.pretrained.weights import read_weights
from metercast.pretraining import module, running
from metercast.pretraining.corpus import Corpus, Fleet
from metercast.pretraining.recipe import Recipe

SMALL = ["--config", "corpus.yaml", "--width", 48, "--blocks", 1, "--batch_size", 3, "--steps", 10]


@pytest.fixture(autouse=True)
def corpus(metercast, make_fleet, monkeypatch):
    monkeypatch.setattr(module, "VALIDATION_BATCHES", 1)
    monkeypatch.setattr(module, "WARMUP_STEPS", 1)
    hourly = make_fleet(2400, meters="abcd")
    hourly.to_csv("hourly.csv")
    make_fleet(9000, freq="15min").to_csv("fine.csv")
    pd.DataFrame({"temperature": 10 + 8 * np.sin(np.arange(2400) / 40)}, hourly.index).to_csv("weather.csv")
    Path("corpus.yaml").write_text(
        "corpus:\n- {path: hourly.csv, country: NO, covariates: [weather.csv], weight: 2}\n- {path: fine.csv}"
    )


def weights_in(folder):
    return torch.load(f"{folder}/weights.pt", weights_only=True)


def test_it_learns_resumes_to_the_same_weights_and_they_forecast(metercast):
    result = metercast.ok("pretrain", *SMALL, "--output", "whole")
    losses = pd.read_csv("whole/logs/version_0/metrics.csv")["validation/loss"].dropna()
    assert "2 fleets with 7 meters, 4 with a temperature" in result.err
    assert losses.iloc[-1] < losses.iloc[0]

    def fail(self, *_):
        if self.global_step == 6:
            raise OSError("the power failed")

    with mock.patch.object(module.Pretraining, "on_train_batch_start", fail):
        metercast.refuses("pretrain", *SMALL, "--output", "cut")
    assert "other settings" in metercast.refuses(
        "pretrain", *SMALL, "--output", "cut", "--seed_everything", 1
    )
    metercast.ok("pretrain", *SMALL, "--output", "cut")
    torch.testing.assert_close(
        weights_in("cut")["state_dict"], weights_in("whole")["state_dict"], rtol=0, atol=0
    )
    assert "exists already" in metercast.refuses("pretrain", *SMALL, "--output", "cut")

    metercast.ok("predict", "--ckpt_path", "cut/weights.pt", "--data.path", "fine.csv", "--output", "f.csv")
    run = metercast.fit(
        "hourly.csv", "--init_from", "cut/weights.pt", "--data.stride", 50, model="DayTransformer"
    )
    Path("cut/weights.pt").unlink()
    assert metercast.predict(run)["forecast"].notna().all()


def test_it_goes_on_from_given_weights(metercast):
    flags = ["--config", "corpus.yaml", "--batch_size", 2, "--steps", 1, "--init_from", "pretrained"]
    assert "Add --width 128" in metercast.refuses("pretrain", *flags, "--width", 48, "--output", "narrow")
    metercast.ok("pretrain", *flags, "--learning_rate", 1e-5, "--output", "later")
    later = weights_in("later")["state_dict"]
    shipped = {**read_weights("pretrained").state, "widening": later["widening"]}
    torch.testing.assert_close(later, shipped, rtol=0, atol=1e-3)


def test_intervals_that_are_too_narrow_are_widened_to_their_coverage():
    recipe = Recipe(
        yaml.safe_load(Path("corpus.yaml").read_text().replace("NO", "DE"))["corpus"], "pretrained"
    )
    fleets = [
        Fleet.of(source.panel, source.settings, source.weight) for source in running.read_corpus(recipe)
    ]
    training = module.Pretraining(recipe, Corpus(fleets))
    training.network.output.bias.data[-6:] -= 0.4

    def coverage():
        (examples,) = training.val_dataloader()
        quantiles = training.network(*examples.inputs).quantiles
        return (
            ((quantiles[1] <= examples.target) & (examples.target <= quantiles[-2]))[examples.weight > 0]
            .float()
            .mean()
        )

    assert coverage() < 0.75
    training.calibrate()
    assert coverage().item() == pytest.approx(0.8, abs=0.01)


def test_training_never_draws_what_validation_scores():
    hours = np.arange(4000, dtype=np.float32)
    fleet = Fleet(hours[None], 1, np.zeros((6, 6000)), None, 1, np.array([[0, 4000]]))
    corpus, random = Corpus([fleet]), np.random.default_rng(0)
    latest = max(np.nanmax(corpus.draw(1, random).load) for _ in range(2000))
    held_out = [corpus.draw(1, random, held_out=True) for _ in range(20)]
    assert 3700 < latest < min(window.load[window.first_scored, 0] for window in held_out) == 3800


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ("steps: 5", "needs fleets"),
        ("corpus: [hourly.csv]", "needs fleets"),
        ("corpus: [{country: DE}]", "Fleet 1 of the corpus needs a path"),
        ("corpus: [{path: hourly.csv, weight: -1}]", "a number above 0"),
        ("corpus: [{path: hourly.csv, contry: DE}]", "country"),
        ("corpus: [{path: hourly.csv, resolution: 1d, unit: kW}]", "steps that divide an hour"),
        ("corpus: [{path: hourly.csv}]\nsteps: 0", "--steps must be from 1"),
    ],
)
def test_a_wrong_config_is_refused_and_leaves_nothing(metercast, config, words):
    Path("wrong.yaml").write_text(config)
    assert words in metercast.refuses("pretrain", "--config", "wrong.yaml", "--output", "out")
    assert not Path("out").exists()


@pytest.mark.exhaustive
def test_two_devices_pretrain_together(metercast):
    metercast.ok(
        "pretrain", *SMALL, "--steps", 2, "--output", "two", "--trainer.devices", 2, "--wandb", "offline"
    )
    assert all(tensor.isfinite().all() for tensor in weights_in("two")["state_dict"].values())
    assert list(Path("two/wandb").glob("offline-run-*"))


def test_backtests_teach_it_to_weigh_a_meters_own_years(metercast, make_fleet):
    make_fleet(130 * 24).to_csv("long.csv")
    Path("long.yaml").write_text("corpus: [{path: long.csv, names: [my feeders]}, {path: hourly.csv}]")
    flags = ["--config", "long.yaml", "--init_from", "pretrained-1", "--steps", 0, "--backtests", 2]
    assert "With long memory: error" in metercast.ok("pretrain", *flags, "--output", "own").err
    start, own = read_weights("pretrained-1"), read_weights("own/weights.pt")
    torch.testing.assert_close(own.state, start.state, rtol=0, atol=0)
    assert (start.architecture, own.architecture) == (1, 2)
    assert set(own.corpus) - set(start.corpus) == {"my feeders", *(f"hourly/{meter}" for meter in "abcd")}
    for name, weights in (("f.csv", "own/weights.pt"), ("g.csv", "pretrained-1")):
        metercast.ok("predict", "--ckpt_path", weights, "--data.path", "long.csv", "--output", name)
    assert not pd.read_csv("f.csv")["forecast"].equals(pd.read_csv("g.csv")["forecast"])


def test_the_shipped_weights_share_no_series_with_a_benchmark_that_counts():
    def fleets(names):
        return {name.partition("/")[0] for name in names}

    first, newest = (set(read_weights(name).corpus) for name in ("pretrained-1", "pretrained"))
    assert first < newest
    assert not fleets(newest) & {task.fleet for task in TASKS}
    twins = {name for name in newest if name.endswith("/DE") or name.startswith("nsw")}
    assert twins == set(SEEN_IN_OTHER_YEARS.values())


def test_no_building_or_home_of_a_benchmark_is_in_the_corpus(shared_data):
    cuts = {"cambridge": "cambridge-estates/buildings_2017_2019", "sgsc": "sgsc-households/homes_hourly"}
    corpus = read_weights("pretrained").corpus
    for fleet, cut in cuts.items():
        learned = {name.partition("/")[2] for name in corpus if name.startswith(fleet)}
        assert learned
        assert not learned & set(pd.read_parquet(shared_data / f"{cut}.parquet").columns)
