"""`compare` with the pretrained model, with a forecast from elsewhere, and by pinball loss."""

import pandas as pd
import pytest

import metercast as library

FLAGS = ["--data.stride", 5, "--data.unit", "kW"]


def rows(metercast, *args):
    text = metercast.ok("compare", *args, "--output", "out").out
    return text, pd.read_csv("out/comparison.csv").set_index("setting")


def test_the_pretrained_model_is_recommended_over_a_poor_run(metercast, fleet):
    path = metercast.save(fleet)
    poor = metercast.fit(path, *FLAGS, "--model.lag", 5, model="Persistence")
    metercast.ok(
        "test", "--data.path", path, *FLAGS, "--report=false", "--trainer.default_root_dir", "tested"
    )
    (text, by_word), (_, by_folder) = (
        rows(metercast, name, poor.folder) for name in ("pretrained", "tested")
    )
    assert "Training is not worth it here" in text
    for table in (by_word, by_folder):
        assert table["recommended"].to_dict() == {"pretrained": True, "Persistence, global": False}
    for score in ("mae", "validation_mae_scaled"):
        assert by_word[score].tolist() == pytest.approx(by_folder[score].tolist())


def test_an_outside_forecast_is_scored_on_the_points_that_it_covers(metercast, fleet):
    run = metercast.fit(fleet, *FLAGS, model="Persistence")
    outside = (fleet[["a", "b"]][:950] + 0.05).stack().rename_axis(["timestamp", "meter"]) / 1000
    outside.rename("load (MW)").to_csv("operator.csv")
    text, table = rows(metercast, run.folder, "--against", "operator.csv")
    backtest = library.backtest(run.best)
    covered = backtest[(backtest["series"] != "c") & (backtest["timestamp"] < fleet.index[950])]
    assert table["points"].tolist() == [len(covered)] * 2
    expected = {
        "operator.csv": 0.05,
        "Persistence, global": (covered["forecast"] - covered["actual"]).abs().mean(),
    }
    assert table["mae"].to_dict() == pytest.approx(expected, rel=1e-3)
    assert "more error than operator.csv" in text
    assert library.compare(run.folder, against=fleet + 2)["mae"].max() > 2 - 1e-3


def test_an_outside_forecast_of_another_time_or_meter_is_refused(metercast, fleet):
    run = metercast.fit(fleet, *FLAGS, model="Persistence")
    for outside, expected in (
        (fleet[:500], "no forecast for the test"),
        (fleet.add_prefix("x"), "Name them"),
    ):
        flags = ["--against", metercast.save(outside), "--output", "out"]
        assert expected in metercast.refuses("compare", run.folder, *flags)


def test_runs_are_ranked_by_pinball_loss_if_they_share_their_quantiles(metercast, fleet):
    path, levels = metercast.save(fleet), ["--model.quantiles", "[0.1,0.9]"]
    good, poor, other = (
        metercast.fit(path, *FLAGS, *flags, model="Persistence")
        for flags in (levels, [*levels, "--model.lag", 5], ["--model.quantiles", "[0.2,0.8]"])
    )
    _, table = rows(metercast, poor.folder, good.folder, "--metric", "pinball")
    assert table["run"].tolist() == [str(good.folder), str(poor.folder)]
    assert table["validation_pinball"].iloc[0] == pytest.approx(good.metrics["validation"]["pinball"])
    refusal = metercast.refuses("compare", good.folder, other.folder, "--metric=pinball", "--output=out")
    assert "different quantiles" in refusal
