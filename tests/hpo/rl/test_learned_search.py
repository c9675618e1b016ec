import json
import math
from pathlib import Path
from unittest import mock

import numpy as np
import optuna
import pytest
import yaml

from metercast.hpo.rl.agent_files import LEARNED, SHIPPED, read_agent, write_agent
from metercast.hpo.rl.learned import Guide, LearnedPruner, LearnedSampler
from metercast.hpo.rl.policy import TuningPolicy
from metercast.hpo.spaces.space import read_space

RATE = "model.learning_rate"
SPACE = {RATE: {"values": [1e-3, 3e-3, 1e-2, 3e-2]}, "model.heads": {"values": [1, 3, 4]}}
SMALL = ["--model.d_model", 8, "--model.feedforward", 8, "--model.layers", 1, "--trainer.max_steps", 2]
SMALL += ["--data.horizon", 1, "--data.stride", 7, "--report", "false"]


@pytest.fixture(scope="module")
def guide():
    policy = TuningPolicy.from_plain(read_agent(SHIPPED / "RLIDTTransformer.pt", "")["policy"])
    fixed = {RATE: 1e-3, "model.layers": 2, "model.heads": 4, "model.dropout": 0.1}
    traits = {"steps": 100, "width": 16, "horizon": 1, "noise": 0.3}
    return Guide(policy, read_space(Path("sweeps/transformer.yaml")).parameters, fixed, traits)


def run_study(guide, trials, best_rate, seed):
    """Search errors that grow with the distance from the best rate, and return the study."""
    study = optuna.create_study(sampler=LearnedSampler(guide, seed), pruner=LearnedPruner(guide))
    for _ in range(trials):
        trial = study.ask({name: parameter.drawn_from for name, parameter in guide.parameters.items()})
        final = 0.05 * (1 + math.log(trial.params[RATE] / best_rate) ** 2)
        for step in range(1, 11):
            trial.report(final * 10 / step, step)
            if step < 10 and trial.should_prune():
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            study.tell(trial, final)
    return study


def test_the_agent_moves_to_what_does_well_on_these_data_and_gives_up_the_rest(guide):
    studies = {rate: [run_study(guide, 14, rate, seed) for seed in range(2)] for rate in (6e-4, 2e-2)}
    for rate, pair in studies.items():
        assert all(rate / 2.5 < study.best_params[RATE] < rate * 2.5 for study in pair)
        later = [trial for study in pair for trial in study.trials[5:]]
        far = [trial for trial in later if abs(math.log(trial.params[RATE] / rate)) > 1.5]
        near = [trial for trial in later if abs(math.log(trial.params[RATE] / rate)) < 0.2]
        assert {trial.state.name for trial in far} == {"PRUNED"}
        assert {trial.state.name for trial in near} == {"COMPLETE"}
    low, high = (
        np.median([trial.params[RATE] for study in pair for trial in study.trials[5:]])
        for pair in studies.values()
    )
    assert high > 2 * low


def test_no_trial_is_given_up_before_one_has_finished(guide):
    assert run_study(guide, 1, best_rate=1e3, seed=0).trials[0].state.name == "COMPLETE"


def test_rl_search_trains_the_best_trial_as_a_run_and_goes_on(metercast, search):
    flags = ["rl-search", *search.flags(SPACE), *SMALL]
    metercast.ok(*flags, "--episodes", 2)
    first = search.trials
    assert (first[RATE][0], first["model.heads"][0]) == (1e-3, 4)
    assert (search.output / "agent.png").read_bytes().startswith(b"\x89PNG")
    scores = json.loads((search.output / "run/metrics.json").read_text())
    assert scores["validation"]["mse_scaled"] == pytest.approx(first["value"].min())
    assert "holds the forecaster already" in metercast.ok(*flags, "--episodes", 2).out
    assert search.trials.equals(first)
    assert "--warmup belongs to the paper's form" in metercast.refuses(*flags, "--warmup", 0)
    assert "started differently" in metercast.refuses(*flags, "--model.dropout", 0.3)


@pytest.mark.parametrize("policy", [None, {}, {"parameters": {}, "traits": {}, "weights": {}}])
def test_a_damaged_policy_is_refused(metercast, search, policy):
    write_agent(Path("agent.pt"), LEARNED, {"policy": policy, "favourite": {}})
    flags = [*search.flags(SPACE), *SMALL, "--agent_from", "agent.pt"]
    assert "agent.pt is damaged" in metercast.refuses("rl-search", *flags)
    assert not search.output.exists()


@pytest.mark.exhaustive
def test_the_test_part_steers_nothing_and_an_agent_hands_its_favourite_on(metercast, search, fleet):
    metercast.ok("rl-search", *search.flags(SPACE), *SMALL, "--episodes", 5)
    trials = search.trials.drop(columns="seconds")
    favourite = yaml.safe_load((search.output / "best.yaml").read_text())["model"]["init_args"]
    assert favourite["learning_rate"] != 1e-3
    fleet.iloc[800:] *= 7
    search.data, search.output = metercast.save(fleet), Path("changed")
    metercast.ok("rl-search", *search.flags(SPACE), *SMALL, "--episodes", 5)
    assert search.trials.drop(columns="seconds").equals(trials)

    search.data, search.output = metercast.save(fleet[["a"]]), Path("elsewhere")
    flags = ["rl-search", *search.flags(SPACE), *SMALL, "--episodes", 2, "--agent_from"]
    assert "tunes another model" in metercast.refuses(*flags, SHIPPED / "Blend.pt")
    metercast.ok(*flags, "study/agent.pt")
    assert search.trials[RATE].tolist() == [1e-3, favourite["learning_rate"]]


@pytest.mark.parametrize(
    ("model", "setting", "is_guided"),
    [
        ("RLIDTTransformer", "model.dropout", True),
        ("Blend", "model.day_noise", True),
        ("RLIDTTransformer", "model.weight_decay", False),
        ("LSTM", "model.dropout", False),
    ],
)
def test_tune_starts_from_a_policy_only_if_that_knows_the_space(metercast, search, model, setting, is_guided):
    flags = [*search.flags({setting: {"min": 0.0, "max": 0.9}}), "--model", model, "--sampler", "reinforce"]
    with mock.patch("metercast.hpo.studies.worker.run_trial") as run:
        run.side_effect = lambda trial, *_: trial.set_user_attr("outcome", "scored") or 1.0
        result = metercast.ok("tune", *flags, "--trials", 2)
    assert isinstance(run.call_args.args[0].study.sampler, LearnedSampler) == is_guided
    assert ("learned on other fleets" in result.err) == is_guided
