import json
from pathlib import Path
from unittest import mock

import optuna
import pytest
import yaml

from metercast.datamodules.loading import steps
from metercast.hpo.spaces.space import read_space
from metercast.hpo.studies.samplers import BandsPruner
from metercast.hpo.studies.worker import gpu_of
from metercast.lightning_modules.models.baselines import LinearRegression

RIDGE = {
    "model": {"value": "LinearRegression"},
    "model.ridge": {"distribution": "log_uniform_values", "min": 1, "max": 1e5},
}
BRIEF = ["--trainer.max_steps", 4, "--model.validate_every", 2]


@pytest.mark.parametrize("sampler", ["tpe", "random", "reinforce"])
def test_a_study_continues_without_repeating_itself(metercast, search, sampler):
    flags = ["tune", *search.flags(RIDGE), "--sampler", sampler]
    metercast.ok(*flags, "--trials", 2)
    first = search.trials
    metercast.ok(*flags, "--trials", 4)
    assert search.trials[:2].equals(first)
    assert search.trials["model.ridge"].nunique() == len(search.trials) == 4


def test_the_best_config_repeats_its_trial_and_the_data_are_read_once(metercast, search):
    with mock.patch.object(steps, "read_panel", wraps=steps.read_panel) as read:
        metercast.ok("tune", *search.flags(RIDGE), "--trials", 10)
    assert read.call_count == 1
    assert list(search.trials)[:4] == ["number", "value", "state", "model.ridge"]
    assert "PED-ANOVA" in (search.output / "report.html").read_text()
    metercast.ok("fit", "--config", search.output / "best.yaml", "--trainer.default_root_dir", "best")
    repeated = json.loads(Path("best/metrics.json").read_text())["validation"]["mae_scaled"]
    assert repeated == pytest.approx(search.trials["value"].min(), rel=1e-9)


def test_the_test_part_neither_steers_nor_is_scored(metercast, search, fleet):
    metercast.ok("tune", *search.flags(RIDGE), "--trials", 2)
    first = search.trials
    assert "test" not in json.loads((search.output / "trials/0/metrics.json").read_text())
    fleet.iloc[800:] *= 7
    search.data, search.output = metercast.save(fleet), Path("other")
    metercast.ok("tune", *search.flags(RIDGE), "--trials", 2)
    assert search.trials.drop(columns="seconds").equals(first.drop(columns="seconds"))


def test_a_grid_of_models_and_strategies_gives_each_model_only_its_own_settings(metercast, search):
    space = {
        "data.strategy": {"values": ["local", "global"]},
        "model": {"values": ["Persistence", "LinearRegression"]},
        "model.ridge": {"values": [1, 10]},
    }
    metercast.ok("tune", *search.flags(space, method="grid"), "--model.quantiles", "[0.1,0.9]")
    combinations = search.trials[list(space)].fillna(0).itertuples(index=False)
    assert sorted(combinations) == [
        (strategy, *model)
        for strategy in ("global", "local")
        for model in (("LinearRegression", 1), ("LinearRegression", 10), ("Persistence", 0))
    ]
    assert yaml.safe_load((search.output / "best.yaml").read_text())["model"]["init_args"]["quantiles"] == [
        0.1,
        0.9,
    ]


def test_an_impossible_combination_costs_no_training(metercast, search):
    space = {
        "model": {"value": "TFT"},
        "model.d_model": {"values": [3, 4]},
        "model.heads": {"values": [2, 3]},
    }
    metercast.ok("tune", *search.flags(space, method="grid"), *BRIEF)
    trials = search.trials
    possible = trials["model.d_model"] % trials["model.heads"] == 0
    assert trials["note"][~possible].str.contains("divisor").tolist() == [True, True]
    assert {int(each.name) for each in search.output.glob("trials/*")} == set(trials["number"][possible])


def test_a_crash_or_a_divergence_fails_one_trial(metercast, search):
    space = {
        "model": {"values": ["MLP", "LinearRegression"]},
        "model.learning_rate": {"values": [1e-3, 1e30]},
    }
    with mock.patch.object(LinearRegression, "solve", side_effect=RuntimeError("out of memory")):
        metercast.ok("tune", *search.flags(space, method="grid"), "--model.width", 8, *BRIEF)
    trials = search.trials.sort_values("model.learning_rate")
    assert trials["state"].tolist() == ["COMPLETE", "FAIL", "FAIL"]
    assert "NaN or infinite" in trials["note"].iloc[1]
    assert trials["note"].iloc[2] == "RuntimeError: out of memory"


def test_a_study_without_a_score_is_an_error(metercast, search):
    with mock.patch.object(LinearRegression, "solve", side_effect=RuntimeError):
        assert "No trial was scored" in metercast.refuses("tune", *search.flags(RIDGE), "--trials", 2)


def test_a_weak_trial_is_pruned_early(metercast, search):
    space = {
        "model": {"value": "LTSFLinear"},
        "model.learning_rate": {"distribution": "log_uniform_values", "min": 1e-6, "max": 3e-2},
    }
    flags = search.flags(
        space, method="random", early_terminate={"type": "hyperband", "min_iter": 1, "eta": 2}
    )
    metercast.ok("tune", *flags, "--trials", 6, "--trainer.max_steps", 9, "--model.validate_every", 3)
    pruned = search.trials[search.trials["state"] == "PRUNED"]
    assert pruned["model.learning_rate"].min() < search.trials["model.learning_rate"].median()
    assert not (search.output / "trials" / str(pruned["number"].iloc[0]) / "metrics.json").exists()


@pytest.mark.parametrize(
    ("entry", "bands"), [({"max_iter": 27, "s": 2}, [3, 9]), ({"min_iter": 2, "eta": 3}, [2, 6, 18])]
)
def test_hyperband_stops_trials_only_at_the_bands_that_wandb_has(search, entry, bands):
    search.flags(RIDGE, early_terminate={"type": "hyperband", **entry})
    study = optuna.create_study(pruner=BandsPruner(read_space(Path("space.yaml")).hyperband))

    def stopped_at(falls_behind):
        trial = study.ask()
        for step in range(1, 28):
            trial.report(float(step >= falls_behind), step)
            if trial.should_prune():
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                return step
        study.tell(trial, 0.0)
        return None

    for _ in range(30):
        stopped_at(99)
    assert {stopped_at(step) for step in (1, 4, 7, 10, 20)} == {*bands, None}


def test_settings_that_were_scored_are_not_trained_again(metercast, search):
    space = {"model": {"value": "LinearRegression"}, "model.ridge": {"values": [1, 1000]}}
    metercast.ok("tune", *search.flags(space), "--sampler", "random", "--trials", 6)
    assert search.trials["state"].tolist() == ["COMPLETE"] * 6
    assert (search.trials.groupby("model.ridge")["value"].nunique() == 1).all()
    assert len(list((search.output / "trials").iterdir())) == search.trials["value"].nunique() == 2


def test_a_time_limit_alone_ends_a_study(metercast, search):
    metercast.ok("tune", *search.flags(RIDGE), "--trials", 1)
    metercast.ok("tune", *search.flags(RIDGE), "--timeout", "0s")
    assert len(search.trials) == 1


def test_an_interrupted_trial_is_run_again(metercast, search):
    flags = ["tune", *search.flags(RIDGE), "--trials", 1]
    with mock.patch.object(LinearRegression, "solve", side_effect=KeyboardInterrupt):
        assert metercast(*flags).code == 130
    metercast.ok(*flags)
    assert search.trials["state"].tolist() == ["FAIL", "COMPLETE"]
    assert search.trials["model.ridge"].nunique() == 1


def test_a_study_is_held_to_its_space_settings_and_data(metercast, search, fleet):
    metercast.ok("tune", *search.flags(RIDGE), "--trials", 1)
    for flags, expected in (
        (["--data.horizon", 12], "data.horizon was None, not 12"),
        (["--data.path", metercast.save(fleet + 1)], "checksum"),
    ):
        assert expected in metercast.refuses("tune", *search.flags(RIDGE), *flags)
    wider = {**RIDGE, "model.ridge": {"values": [1, 2]}}
    assert "range of model.ridge" in metercast.refuses("tune", *search.flags(wider))
    study = optuna.load_study(study_name="study", storage="sqlite:///study/study.db")
    study.set_user_attr("metercast", {"format_version": 99})
    assert "newer metercast" in metercast.refuses("tune", *search.flags(RIDGE))


def test_a_flag_pins_a_searched_setting(metercast, search):
    space = {**RIDGE, "data.strategy": {"values": ["local", "global"]}}
    result = metercast.ok("tune", *search.flags(space), "--trials", 1, "--data.strategy", "clustered")
    assert "data.strategy is given as a flag" in result.err
    assert yaml.safe_load((search.output / "best.yaml").read_text())["data"]["strategy"] == "clustered"


def test_trials_and_their_table_go_to_wandb_as_one_group(metercast, search, read_wandb):
    metercast.ok("tune", *search.flags(RIDGE), "--trials", 1, "--wandb", "offline")
    whole, trial = read_wandb(search.output), read_wandb(search.output / "trials/0")
    assert whole.group == trial.group == "study"
    assert whole.history["search/best"] == trial.history["validation/mae_scaled"]
    assert list(whole.files.glob("media/table/search/trials*"))


def test_workers_take_the_gpus_in_turn():
    assert [gpu_of(worker, ["2", "5"]) for worker in range(3)] == ["2", "5", "2"]
    assert gpu_of(1, []) is None
