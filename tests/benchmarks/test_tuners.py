import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import optuna
import pytest
import torch

from benchmarks.corpus import WEIGHTS
from benchmarks.tuners import lookups
from benchmarks.tuners.filling import Trainings
from benchmarks.tuners.learning import learn, play
from benchmarks.tuners.table import TableFiles
from benchmarks.tuners.tasks import JUDGING, LEARNING, SPACES
from metercast.hpo.rl.agent_files import SHIPPED, read_agent
from metercast.hpo.rl.learned import Guide, LearnedPruner
from metercast.hpo.rl.policy import TuningPolicy
from metercast.training.trainers import quiet_lightning

TRANSFORMER = {"model": "RLIDTTransformer", "model.d_model": 8, "model.feedforward": 8, "data.horizon": 2}
TWO_RATES = [
    {"model.learning_rate": rate, "model.layers": 1, "model.heads": 2, "model.dropout": dropout}
    for rate, dropout in ((0.003, 0.0), (0.02, 0.3))
]


@pytest.fixture(scope="module")
def table():
    return TableFiles("transformer").table([task.fleet for task in LEARNING])


@pytest.fixture(scope="module")
def stored():
    return read_agent(SHIPPED / "RLIDTTransformer.pt", "")


@pytest.mark.parametrize("space", SPACES)
def test_the_shipped_policies_have_learned_from_pretraining_fleets_only(space):
    model = TableFiles(space).table([LEARNING[0].fleet]).model
    assert set(read_agent(SHIPPED / f"{model}.pt", "")["learned_from"]["tasks"]) <= WEIGHTS.keys()
    assert not {task.fleet for task in JUDGING} & WEIGHTS.keys()


@pytest.mark.parametrize(
    ("model", "score", "settings"),
    [
        (TRANSFORMER, "mse_scaled", TWO_RATES),
        pytest.param(
            {"model.averaging": 0.5}, "mae_scaled", [{"model.width": 64}], marks=pytest.mark.exhaustive
        ),
    ],
)
def test_an_entry_of_the_table_is_what_fit_gives(metercast, fleet, model, score, settings):
    task = {"data.path": str(metercast.save(fleet)), "data.lookback": 24, "data.batch_size": 16, **model}
    task |= {"data.stride": 5, "trainer.max_steps": 10, "seed_everything": 0}
    with quiet_lightning():
        entry = dict(Trainings(task, score).entries(dict(enumerate(settings))))[len(settings) - 1]
    flags = [f"--{name}={value}" for name, value in (task | settings[-1]).items()]
    metercast.ok("fit", *flags, "--report=false", "--trainer.default_root_dir=run")
    scores = json.loads(Path("run/metrics.json").read_text())
    for part in ("validation", "test"):
        assert entry[part] == pytest.approx(scores[part][score], rel=1e-3)


def test_a_look_up_gives_up_the_trials_that_a_study_would(table, stored, monkeypatch):
    policy, one, order = TuningPolicy.from_plain(stored["policy"]), table.of([0]), range(12)
    in_order = lambda state: (-100.0 * torch.arange(len(one.settings))).masked_fill(state.is_tried, -1e9)  # noqa: E731
    monkeypatch.setattr(policy, "preferences", in_order)
    started = play(policy, one, 1, 120).trials[0]
    parameters = table.space.parameters
    study = optuna.create_study(pruner=LearnedPruner(Guide(policy, parameters, {}, one.traits[0])))
    stretches = []
    for setting in order:
        study.enqueue_trial({name: parameters[name].draw_for(x) for name, x in one.settings[setting].items()})
        trial = study.ask({name: parameter.drawn_from for name, parameter in parameters.items()})
        stretches.append(lookups.follow_curve(study, trial, one, 0, setting)[1])
    assert stretches == started.bincount()[1:13].tolist()
    assert min(stretches) < max(stretches)


def test_no_search_reads_the_test_errors(table, stored):
    policy, pair = TuningPolicy.from_plain(stored["policy"]), table.of([0])
    blind = replace(pair, test=None)
    for search in (lambda own: lookups.agent(own, 1, policy), lambda own: lookups.tpe(own, 1, "none")):
        assert (search(pair).best == search(blind).best).all()


def test_reinforce_learns_to_beat_random_search_on_other_tasks(table):
    policy, others = learn(table.of([0, 1]), updates=6), table.of([4, 6])

    def error(search):
        return np.log(np.take_along_axis(others.validation, search.after_steps_of(5), axis=1)).mean()

    assert error(lookups.agent(others, 20, policy)) < error(lookups.random_search(others, 20)) - 0.1
