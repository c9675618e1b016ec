"""One trial of a study: draw its settings, fit it, and record how it ended."""

import json
import shutil

import optuna
from lightning.pytorch import Callback, LightningModule, Trainer
from optuna.trial import FrozenTrial, TrialState

from metercast.config.layers import FlatSettings
from metercast.config.options import SearchOptions
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import Reader
from metercast.hpo.spaces.search import Search
from metercast.hpo.studies.defaults import IS_DEFAULT
from metercast.lightning_modules.forecaster import Forecaster
from metercast.storage.run_folder import RunFolder
from metercast.training.fitting import RunContext, describe_failure, fit_subrun

COUNTED = ("scored", "pruned", "failed", "repeated")
"""The outcomes that count towards --trials. The others are `impossible` and `interrupted`."""


class TrialFailed(Exception):
    """A failure that Optuna records before the study goes on."""


class PruningCallback(Callback):
    """Reports the best score so far at each validation, and stops a trial that the pruner gives up."""

    def __init__(self, trial: optuna.Trial, score: str) -> None:
        self._trial, self._score = trial, score
        self._scores: list[float] = []

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, Forecaster)
        if trainer.sanity_checking or (score := module.scores.overall()[self._score]) is None:
            return
        self._scores.append(score)
        self._trial.report(min(self._scores), len(self._scores))
        is_yardstick = self._trial.user_attrs.get(IS_DEFAULT)  # Other workers' trials may be ahead of it.
        if not (trainer.should_stop or is_yardstick) and self._trial.should_prune():
            raise optuna.TrialPruned(f"Behind the others at validation {len(self._scores)}.")


def is_counted(trial: FrozenTrial) -> bool:
    return trial.state.is_finished() and trial.user_attrs.get("outcome") in COUNTED


def note_of(trial: FrozenTrial) -> str:
    lost = trial.state == TrialState.FAIL and "outcome" not in trial.user_attrs
    return "Its worker died." if lost else str(trial.user_attrs.get("note", ""))


def draw_settings(trial: optuna.Trial, search: Search[SearchOptions]) -> FlatSettings:
    settings: FlatSettings = {}
    for name, parameter in search.space.parameters.items():
        if search.applies(name, settings):
            source = parameter.drawn_from
            if isinstance(source, optuna.distributions.CategoricalDistribution):
                drawn = trial.suggest_categorical(name, source.choices)
            elif isinstance(source, optuna.distributions.IntDistribution):
                drawn = trial.suggest_int(name, source.low, source.high)
            else:
                assert isinstance(source, optuna.distributions.FloatDistribution)
                drawn = trial.suggest_float(name, source.low, source.high, log=source.log)
            settings[name] = parameter.value(drawn)
    trial.set_user_attr("settings", settings)
    return settings


def _earlier_with(settings: FlatSettings, study: optuna.Study) -> FrozenTrial | None:
    """Return the first trial that was trained with these settings."""
    stored = json.loads(json.dumps(settings))
    ended = study.get_trials(deepcopy=False, states=(TrialState.COMPLETE, TrialState.PRUNED))
    return next((past for past in ended if is_counted(past) and past.user_attrs["settings"] == stored), None)


def run_trial(
    trial: optuna.Trial, settings: FlatSettings, search: Search[SearchOptions], read: Reader
) -> float:
    def end(outcome: str, note: str = "") -> None:
        trial.set_user_attr("note", note)
        trial.set_user_attr("outcome", outcome)

    if earlier := _earlier_with(settings, trial.study):
        end("repeated", f"The settings of trial {earlier.number}, so it was not trained again.")
        if earlier.state == TrialState.PRUNED or earlier.value is None:
            raise optuna.TrialPruned
        return earlier.value
    try:
        config = search.config(settings)
    except Exception as error:
        end("impossible", str(error))
        raise optuna.TrialPruned from None  # Samplers learn to avoid what is pruned, but not what fails.
    folder = RunFolder(search.output / "trials" / str(trial.number))
    try:
        pruning = PruningCallback(trial, search.space.score)
        fit_subrun(config, folder, RunContext(True, read, [pruning], search.output.resolve().name))
        if (value := folder.metrics["validation"][search.space.score]) is None:
            raise InputError(f"validation/{search.space.score} is undefined. Choose another metric.")
    except optuna.TrialPruned as reason:
        end("pruned", str(reason))
        shutil.rmtree(folder.best.parent, ignore_errors=True)
        raise
    except (KeyboardInterrupt, SystemExit, OSError):
        # Neither a signal nor a full disk is the settings' fault.
        end("interrupted", "Interrupted.")
        trial.study.enqueue_trial(trial.params, {IS_DEFAULT: trial.user_attrs.get(IS_DEFAULT, False)})
        raise
    except Exception as error:
        end("failed", describe_failure(error))
        raise TrialFailed from None
    folder.last.unlink()
    end("scored")
    return value
