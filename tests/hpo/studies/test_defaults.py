from contextlib import nullcontext
from unittest import mock

import optuna
import pytest
import yaml

from metercast.hpo.studies.defaults import IS_DEFAULT, choose_trial
from metercast.hpo.studies.trials import PruningCallback
from metercast.lightning_modules.forecaster import Forecaster


def test_without_a_space_the_default_model_is_tuned_from_its_defaults(metercast, search):
    brief = [
        "--trainer.max_steps",
        2,
        "--data.stride",
        11,
        "--data.batch_size",
        8,
        "--data.validation_windows",
        8,
    ]
    metercast.ok("tune", "--data.path", search.data, *brief, "--trials", 1, "--output", search.output)
    first = search.trials.iloc[0]
    assert (first["model.learning_rate"], first["model.width"], first["state"]) == (0.004, 160, "COMPLETE")
    assert yaml.safe_load((search.output / "best.yaml").read_text())["model"]["class_path"] == "Blend"


@pytest.mark.parametrize(("rival", "chosen"), [(1.1, 0), (0.995, 0), (0.98, 1)])
def test_the_defaults_stay_unless_a_trial_gains_clearly(rival, chosen):
    study = optuna.create_study()
    study.add_trial(optuna.create_trial(value=1.0, user_attrs={IS_DEFAULT: True}))
    study.add_trial(optuna.create_trial(value=rival))
    assert choose_trial(study, keep_defaults=True)[0].number == chosen
    assert choose_trial(study, keep_defaults=False)[0].number == int(rival < 1)


@pytest.mark.parametrize("is_default", [True, False])
def test_the_defaults_are_never_given_up(is_default):
    study = optuna.create_study(pruner=optuna.pruners.ThresholdPruner(upper=0.5))
    study.enqueue_trial({}, {IS_DEFAULT: is_default})
    model = mock.Mock(Forecaster, scores=mock.Mock(overall=lambda: {"mae": 1.0}))
    trainer = mock.Mock(sanity_checking=False, should_stop=False)
    with nullcontext() if is_default else pytest.raises(optuna.TrialPruned):
        PruningCallback(study.ask(), "mae").on_validation_end(trainer, model)
