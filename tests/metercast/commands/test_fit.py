import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml


def test_a_file_alone_is_enough(metercast, make_fleet):
    result = metercast.ok("fit", "--data.path", metercast.save(make_fleet(400, meters=["load_kw"])))
    (folder,) = Path("runs").iterdir()
    assert {"config.yaml", "metrics.json", "per_series.csv", "errors.parquet"} <= {
        path.name for path in folder.iterdir()
    }
    assert {path.name for path in (folder / "checkpoints").iterdir()} == {
        "best.ckpt",
        "last.ckpt",
        "final.ckpt",
    }
    for expected in ("MAE (kW)", "Blend", "Same hour yesterday", "Same hour last week", str(folder)):
        assert expected in result.out


def test_the_tables_rules_are_those_of_persistence(metercast, fleet):
    for lag, rule in ((24, "Same hour yesterday"), (168, "Same hour last week")):
        lines = metercast.fit(fleet, "--model.lag", lag, model="Persistence").result.out.splitlines()
        model, same = (
            next(line for line in lines if line.startswith(name)).split()[-4:]
            for name in ("Persistence", rule)
        )
        assert model == same


def test_the_saved_config_repeats_the_run_and_another_seed_does_not(metercast, fleet):
    run = metercast.fit(fleet, "--seed_everything", "true")
    config = run.folder / "config.yaml"
    assert "default_root_dir" not in config.read_text()
    assert yaml.safe_load(config.read_text())["data"]["horizon"] == 24
    metercast.ok("fit", "--config", config, "--trainer.default_root_dir", "again")
    assert json.loads(Path("again/metrics.json").read_text())["test"] == run.metrics["test"]
    assert metercast.fit(fleet, "--seed_everything", 1).metrics["test"] != run.metrics["test"]


def test_the_runs_files_agree_with_the_backtest(metercast, fleet):
    fleet.iloc[850:900, 1] = np.nan
    run = metercast.fit(fleet)
    metercast.evaluate("test", run, "--output", "backtest.parquet")
    rows = pd.read_parquet("backtest.parquet")
    assert list(rows) == ["series", "origin", "timestamp", "actual", "forecast"]
    np.testing.assert_allclose(
        rows["actual"], fleet.stack()[list(zip(rows["timestamp"], rows["series"], strict=True))], rtol=1e-6
    )
    error = (rows["forecast"] - rows["actual"]).abs().astype(float)
    test = run.metrics["test"]
    assert (test["points"], test["mae"]) == (len(rows), pytest.approx(error.mean()))
    assert test["mae_scaled"] == pytest.approx((error / rows["series"].map(fleet[:700].std(ddof=0))).mean())
    np.testing.assert_allclose(
        pd.read_csv(run.folder / "per_series.csv")["mae"], error.groupby(rows["series"]).mean()
    )
    errors = pd.read_parquet(run.folder / "errors.parquet")
    by_origin = errors[errors["part"] == "test"].dropna(subset="origin").set_index("origin")["mae"]
    expected = error.groupby(rows["origin"].dt.as_unit("ns")).mean()
    pd.testing.assert_series_equal(by_origin, expected, check_names=False)
    assert (errors.attrs["format_version"], set(errors["part"])) == (1, {"validation", "test"})
    assert all(run.metrics["cost"][name] > 0 for name in ("fit_seconds", "parameters", "peak_memory_mb"))


@pytest.mark.parametrize("strategy", ["global", "local", "multivariate"])
def test_bad_meters_are_named_and_do_not_touch_the_rest(metercast, fleet, strategy):
    flags = ["--data.strategy", strategy, "--data.batch_size", 32]
    run = metercast.fit(fleet.assign(flat=0.1, void=np.nan), *flags)
    notes = run.result.err.splitlines()
    assert any("Constant" in note and note.endswith(": flat.") for note in notes)
    assert any("Empty" in note and note.endswith(": void.") for note in notes)
    per_series = pd.read_csv(run.folder / "per_series.csv", index_col="series")
    assert (per_series["mae"]["flat"], per_series["points"]["void"]) == (0, 0)
    clean = metercast.fit(fleet, *flags)
    assert run.metrics["test"]["mae_scaled"] == pytest.approx(clean.metrics["test"]["mae_scaled"])
    status = metercast.predict(run).groupby("series")["status"].first()
    assert status.to_dict() == {"a": "ok", "b": "ok", "c": "ok", "flat": "fallback", "void": "none"}


def test_a_fleet_of_constants_is_refused(metercast, fleet):
    assert "constant" in metercast.refuses("fit", "--data.path", metercast.save(fleet * 0))


def test_a_finished_run_is_never_overwritten(metercast, fleet):
    run = metercast.fit(fleet, model="Persistence")
    before, folder = run.metrics, ["--trainer.default_root_dir", run.folder]
    assert "already holds a run" in metercast.refuses("fit", "--data.path", "demo", *folder)
    metercast.ok("test", "--ckpt_path", run.best, "--data.stride", 5, *folder)
    assert run.metrics == before
    assert (run.folder / "test" / "metrics.json").exists()


def test_a_longer_file_is_scored_from_the_checkpoints_times(metercast, make_fleet):
    longer = make_fleet(3000)
    run = metercast.fit(longer[2000:2900], model="LinearRegression")
    path = ["--data.path", metercast.save(longer)]
    assert metercast.evaluate("validate", run, *path).metrics["validation"] == pytest.approx(
        run.metrics["validation"]
    )
    assert metercast.evaluate("test", run, *path).metrics["test"]["windows"] == 3 * (180 + 100 - 23)
    assert "has seen" in metercast.refuses(
        "test", "--ckpt_path", run.best, *path, "--data.split", "[0.6,0.2,0.2]"
    )
    assert "no whole window" in metercast.refuses(
        "test", "--ckpt_path", run.best, "--data.path", metercast.save(longer[:2700])
    )


def test_validate_and_test_share_a_folder(metercast, fleet):
    run = metercast.fit(fleet, model="Persistence")
    for command in ("test", "validate"):
        metercast.ok(command, "--ckpt_path", run.best, "--trainer.default_root_dir", "scores")
    metrics = json.loads(Path("scores/metrics.json").read_text())
    assert (metrics["validation"], metrics["test"]) == (run.metrics["validation"], run.metrics["test"])
    assert len(pd.read_parquet("scores/errors.parquet")) == len(
        pd.read_parquet(run.folder / "errors.parquet")
    )
