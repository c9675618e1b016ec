"""The results of a study: its table of trials, the chosen settings and its report."""

import optuna
import pandas as pd
from optuna.trial import TrialState

from metercast.config.layers import FlatSettings
from metercast.config.options import TuneOptions
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import count
from metercast.hpo.pictures import history_section, importance_section
from metercast.hpo.results import describe_settings, trials_table, write_results
from metercast.hpo.spaces.search import Search
from metercast.hpo.studies.defaults import choose_trial
from metercast.hpo.studies.samplers import sampler_name
from metercast.hpo.studies.trials import note_of
from metercast.reports.terminal import format_figure


def table_of(search: Search[TuneOptions], study: optuna.Study) -> pd.DataFrame:
    trials = [trial for trial in study.get_trials(deepcopy=False) if trial.state != TrialState.WAITING]
    rows = [
        {
            "number": trial.number,
            "value": trial.value,
            "state": trial.state.name,
            **trial.user_attrs.get("settings", {}),
            "seconds": trial.duration and round(trial.duration.total_seconds(), 2),
            "note": note_of(trial),
        }
        for trial in trials
    ]
    return trials_table(rows, ["number", "value", "state", *search.space.parameters, "seconds", "note"])


def summarise(search: Search[TuneOptions], study: optuna.Study, table: pd.DataFrame) -> FlatSettings | None:
    """Write and print the study's results, and return the chosen settings if any trial was scored."""
    metric = f"validation/{search.space.score}"
    states = ", ".join(f"{number} {state.lower()}" for state, number in table["state"].value_counts().items())
    summary, best = [f"{count(len(table), 'trial')} by {sampler_name(search)}: {states or 'none'}."], None
    if (table["state"] == "COMPLETE").any():
        winner, beside_defaults = choose_trial(study, keep_defaults=search.has_default_space)
        best = winner.user_attrs["settings"]
        rank = "the best" if winner.number == study.best_trial.number else "chosen"
        result = f"Trial {winner.number} is {rank}, with {metric} {format_figure(winner.value)}."
        summary.append(f"{result} {beside_defaults}".strip())
        summary.append("The best of many is flattered by luck: judge it by the test part of a `fit`.")
    sections = [history_section(table, metric), importance_section(table, search.space.parameters, metric)]
    write_results(search, table, best, summary, sections)
    print("\n" + " ".join(summary[:2]))
    if best is not None:
        print(f"  {describe_settings(best)}")
    return best


def nothing_scored(search: Search[TuneOptions]) -> InputError:
    return InputError(f"No trial was scored. {search.output / 'trials.csv'} says why in its column note.")
