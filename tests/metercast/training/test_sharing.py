"""What meters share: clusters, folds, cold starts, fine-tuning, and the limits on training data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

TIMES = pd.date_range("2021-01-04", periods=1000, freq="h", name="time")
PEAKS = {"day": 12, "night": 2, "dusk": 19}


def meter(kind, seed):
    shape = np.exp(-((((TIMES.hour - PEAKS[kind] + 12) % 24 - 12) / 3) ** 2))
    return (1 + seed) * (1 + 3 * shape + np.random.default_rng(seed).normal(0, 0.1, 1000))


@pytest.fixture
def kinds():
    return pd.DataFrame({f"{kind}{seed}": meter(kind, seed) for seed in range(3) for kind in PEAKS}, TIMES)


def test_clusters_are_found_in_the_training_part_and_take_in_a_new_meter(metercast, kinds):
    kinds.loc[TIMES[700] :, "day0"] = meter("night", 0)[700:] * 9
    run = metercast.fit(kinds, "--data.strategy", "clustered", model="WeeklyProfile")
    clusters = pd.read_csv(run.folder / "per_series.csv", index_col="series")["cluster"]
    assert sorted(clusters.groupby(clusters.index.str[:-1]).unique().map(list)) == [[1], [2], [3]]

    forecast = metercast.predict(run, data=pd.DataFrame({"new": meter("dusk", 7)}, TIMES)[928:976])
    assert f"new (cluster {clusters['dusk0']})" in metercast.last_result.err
    assert set(forecast["status"]) == {"ok"}
    np.testing.assert_allclose(forecast["forecast"], meter("dusk", 7)[976:], atol=3)
    assert (
        len(metercast.fit(kinds, "--data.strategy", "clustered", "--data.clusters", 2).weights["ready"]) == 2
    )


def test_a_global_model_forecasts_a_new_meter_from_one_lookback(metercast, kinds):
    run = metercast.fit(kinds, model="LinearRegression")
    forecast = metercast.predict(run, data=pd.DataFrame({"new": 50 * meter("day", 7)}, TIMES)[928:976])
    np.testing.assert_allclose(forecast["forecast"], 50 * meter("day", 7)[976:], atol=160)


@pytest.mark.parametrize("strategy", ["local", "multivariate"])
def test_a_model_that_cannot_serve_a_meter_names_it_and_the_remedy(metercast, fleet, strategy):
    run = metercast.fit(fleet, "--data.strategy", strategy, model="LinearRegression")
    flags = [
        "--data.path",
        metercast.save(fleet.assign(new=fleet["a"])),
        "--data.series",
        "new",
        "--output",
        "f.csv",
    ]
    message = metercast("predict", "--ckpt_path", run.best, *flags).err
    assert "not trained on new" in message
    assert "a global model" in message


def test_folds_hold_each_meter_out_once_and_score_it_apart(metercast, kinds):
    folder = metercast.fit(kinds, "--data.folds", 3, model="LinearRegression").folder
    tables = [
        pd.read_csv(folder / f"fold-{fold}" / "per_series.csv", index_col="series") for fold in (1, 2, 3)
    ]
    assert sum(~table["seen"] for table in tables).tolist() == [1] * 9
    summary = pd.read_csv(folder / "folds.csv").set_index(["fold", "meters"])["mae"]
    for kind, seen in (("seen", True), ("unseen", False)):
        assert summary[2, kind] == pytest.approx(tables[1]["mae"][tables[1]["seen"] == seen].mean())

    held_out = tables[0].index[~tables[0]["seen"]]
    changed = metercast.fit(
        kinds.assign(**{name: kinds[name] ** 2 for name in held_out}),
        "--data.folds",
        3,
        "--data.fold",
        1,
        model="LinearRegression",
    )
    assert (
        changed.metrics["validation"]
        == json.loads((folder / "fold-1" / "metrics.json").read_text())["validation"]
    )
    assert "unseen meters" in changed.result.out


def test_a_limit_hides_the_earlier_days_from_training(metercast, fleet):
    changed = fleet.copy()
    changed.iloc[: 700 - 240] *= 3
    runs = [metercast.fit(frame, "--data.training_days", 10) for frame in (fleet, changed)]
    assert metercast.predict(runs[0], data=fleet).equals(metercast.predict(runs[1], data=fleet))
    scores = pd.read_csv(runs[1].folder / "per_series.csv")
    np.testing.assert_allclose(scores["mae"] / scores["mae_scaled"], changed[:700].std(ddof=0), rtol=1e-5)


def fine_tune(metercast, source, *flags):
    folder = Path(f"tuned{len(list(Path().glob('tuned*')))}")
    return type(source)(
        folder, metercast.ok("fit", "--init_from", source.best, "--trainer.default_root_dir", folder, *flags)
    )


@pytest.mark.parametrize("strategy", ["local", "clustered"])
def test_fine_tuning_starts_from_each_meters_own_weights_and_is_never_worse(metercast, kinds, strategy):
    source = metercast.fit(kinds, "--trainer.max_steps", 30, "--model.validate_every", 30)
    flags = [
        "--data.strategy",
        strategy,
        "--trainer.max_steps",
        2,
        "--data.series",
        "[dusk1,day0,day1,dusk2]",
    ]
    harmed = fine_tune(metercast, source, *flags, "--model.learning_rate", 1)
    expected = metercast.predict(source, *flags[-2:])
    np.testing.assert_allclose(metercast.predict(harmed)["forecast"], expected["forecast"], rtol=1e-5)


def test_fine_tuning_to_a_new_file_helps_repeats_and_resumes(metercast, kinds):
    flags = ["--trainer.max_steps", 60, "--model.validate_every", 10, "--model.learning_rate", 0.02]
    source = metercast.fit(kinds.filter(like="day").set_axis(list("abc"), axis=1), *flags, model="MLP")
    new = ["--data.path", metercast.save(kinds.filter(like="night").set_axis(list("xyz"), axis=1))]
    tuned = fine_tune(metercast, source, *new, "--data.strategy", "local", "--trainer.max_steps", 80)
    assert (
        tuned.metrics["test"]["mae"] < 0.7 * metercast.evaluate("test", source, *new).metrics["test"]["mae"]
    )

    metercast.repeat_until(tuned, 25)
    source.best.unlink()
    metercast.ok("fit", "--ckpt_path", "cut/checkpoints/last.ckpt")
    torch.testing.assert_close(
        torch.load("cut/checkpoints/best.ckpt")["state_dict"], tuned.weights, rtol=0, atol=0
    )


def test_what_cannot_be_fine_tuned_is_refused(metercast, fleet):
    source = metercast.fit(fleet)
    for flags, expected in (
        (["--data.split", "[0.5,0.1,0.4]"], "has seen a, b, c"),
        (["--data.strategy", "multivariate"], "only start from a multivariate"),
        (["--data.horizon", 12], "trained with --data.horizon 24"),
        (["--model.width", 8], "do not fit"),
        (["--ckpt_path", source.last], "only one of them"),
        (["--init_from", metercast.fit(fleet, model="LinearRegression").best], "no weights to fine-tune"),
    ):
        assert expected in metercast.refuses("fit", "--init_from", source.best, *flags)
    assert not Path("runs").exists()
