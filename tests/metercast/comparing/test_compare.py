import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats


def set_seconds(run, seconds):
    metrics = run.metrics
    metrics["cost"]["fit_seconds"] = seconds
    (run.folder / "metrics.json").write_text(json.dumps(metrics))


@pytest.fixture
def data(metercast, make_fleet):
    return metercast.save(make_fleet(2000, meters="abcdefg"))


def compare(metercast, *runs):
    result = metercast.ok("compare", *(run.folder for run in runs), "--output", "out")
    return result.out, pd.read_csv("out/comparison.csv").set_index("run").loc[
        [str(run.folder) for run in runs]
    ]


def test_it_recommends_the_cheapest_that_is_not_worse_and_tests_as_scipy_does(metercast, data):
    ridge = metercast.fit(data, model="LinearRegression")
    twin = metercast.fit(data, "--model.most_windows", 10**6, model="LinearRegression")
    naive = metercast.fit(data, "--model.lag", 24, model="Persistence")
    for seconds in ((50, 5, 0), (5, 50, 0)):
        for run, each in zip((ridge, twin, naive), seconds, strict=True):
            set_seconds(run, each)
        text, table = compare(metercast, ridge, twin, naive)
        assert table["recommended"].tolist() == [each == 5 for each in seconds]
    assert "Use LinearRegression, global, most_windows 2000000." in text
    assert "The test part confirms it" in text
    assert table["meters_won"].tolist() == [7, 7, 0]
    assert table["skill"].iloc[0] == pytest.approx(
        1
        - ridge.metrics["test"]["mae_scaled"]
        / metercast.fit(data, model="Persistence").metrics["test"]["mae_scaled"]
    )

    pair = pd.read_csv("out/pairs.csv").query("part == 'test'").iloc[1]
    ours, theirs = (pd.read_csv(run.folder / "per_series.csv") for run in (ridge, naive))
    for column, score in (
        ("wilcoxon_p", "mae_scaled"),
        ("wilcoxon_p_mape", "mape"),
        ("wilcoxon_p_rmse", "rmse"),
    ):
        assert pair[column] == pytest.approx(stats.wilcoxon(ours[score], theirs[score]).pvalue)
    assert pair["difference"] == pytest.approx(table["mae_scaled"].iloc[0] - table["mae_scaled"].iloc[2])
    assert pair["low"] < pair["difference"] < pair["high"] < 0


def test_the_choice_goes_by_validation_and_the_test_part_can_contradict_it(metercast, make_fleet):
    fleet = make_fleet(3000, meters="abcdefg")
    fleet.iloc[2400:] += np.outer(
        np.arange(600) / 20, 10.0 ** np.arange(7)
    )  # A trend, which a shorter lag follows.
    data = metercast.save(fleet)
    week, day = (metercast.fit(data, "--model.lag", lag, model="Persistence") for lag in (168, 24))
    text, table = compare(metercast, week, day)
    assert table["recommended"].tolist() == [True, False]
    assert "does NOT confirm" in text


def test_seeds_are_pooled_and_horizons_go_across(metercast, data):
    seeds = [metercast.fit(data, "--seed_everything", seed) for seed in (1, 2)]
    others = [metercast.fit(data, "--data.horizon", horizon, model="Persistence") for horizon in (24, 6)]
    _, table = compare(metercast, *seeds, *others)
    errors = table["mae_scaled"].iloc[:2]
    assert table["setting"].nunique() == 2
    text = Path("out/comparison.md").read_text()
    assert "| Setting | horizon 6 | horizon 24 |" in text
    assert f"| ProfileMLP, global | - | {errors.mean():.4f} ± {errors.std():.4f} |" in text
    assert "horizon 6 & horizon 24" in Path("out/comparison.tex").read_text()


def test_mistakes_are_refused(metercast, fleet):
    data = metercast.save(fleet)
    first = metercast.fit(data, model="Persistence")

    def refusal(*args):
        return metercast.refuses("compare", first.folder, "--output", "out", *args)

    for flag, value in (("stride", 2), ("split", "[0.6,0.2,0.2]"), ("series", "[a,b]")):
        other = metercast.fit(data, f"--data.{flag}", value, model="LinearRegression")
        assert f"different windows. Run them with the same --data.{flag}" in metercast.refuses(
            "compare", first.folder, other.folder, "--output", "out"
        )
    (fleet * 2).to_csv(data)
    doubled = metercast.fit(data, model="Persistence").folder
    assert "the same readings" in metercast.refuses("compare", first.folder, doubled, "--output", "out")
    assert "no folder absent" in metercast.refuses("compare", "absent", "--output", "out")
    assert "whose report would be lost" in refusal("--output", first.folder)
    (first.folder / "errors.parquet").write_text("half")
    assert "damaged" in refusal()
    assert not Path("out").exists()


def test_runs_of_the_first_release_compare(metercast, data):
    """They lack the checksums, the rule's scores, the breakdown and MAPE per meter."""
    new = metercast.fit(data, model="LinearRegression")
    old = metercast.fit(data, model="Persistence")
    kept = {key: old.metrics[key] for key in ("format_version", "validation", "test")}
    (old.folder / "metrics.json").write_text(json.dumps(kept | {"cost": {"fit_seconds": 1, "parameters": 0}}))
    pd.read_parquet(old.folder / "errors.parquet").drop(columns="mape").to_parquet(
        old.folder / "errors.parquet"
    )
    shutil.rmtree(old.folder / "logs")
    assert compare(metercast, new, old)[1]["rank"].tolist() == [1, 2]


def test_a_far_worse_run_is_not_recommended_for_lack_of_data(metercast, fleet):
    data = metercast.save(fleet)
    good, poor = (
        metercast.fit(data, "--model.lag", lag, "--data.stride", 37, model="Persistence") for lag in (168, 1)
    )
    set_seconds(good, 100)
    assert compare(metercast, good, poor)[1]["recommended"].tolist() == [True, False]
    assert "too little data" in Path("out/comparison.md").read_text()


def test_a_test_of_the_pretrained_model_may_come_first(metercast, fleet):
    data = ["--data.path", metercast.save(fleet), "--data.stride", 24, "--report", "false"]
    metercast.ok("test", *data, "--trainer.default_root_dir", "shipped")
    metercast.ok("fit", *data, "--model", "LinearRegression", "--trainer.default_root_dir", "ridge")
    config = Path("shipped/config.yaml")
    config.write_text(config.read_text().replace("horizon: 24", "horizon: null"))  # As release 0.2 wrote it.
    metercast.ok("compare", "shipped", "ridge", "--output", "compared")
    assert pd.read_csv("compared/comparison.csv")["horizon"].tolist() == [24, 24]
