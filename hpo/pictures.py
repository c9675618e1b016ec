"""The pictures of a search."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optuna
import pandas as pd
from matplotlib.figure import Figure

from metercast.hpo.results import describe_value
from metercast.hpo.rl.rlidt import ActionHistory
from metercast.hpo.spaces.distributions import Parameter
from metercast.reports.drawing import ACCENT, MUTED, chart, plain
from metercast.reports.pages import PageElement, Picture, Section, Text

FEWEST_TRIALS_FOR_IMPORTANCE = 10
"""With fewer, the figures look confident and mean nothing."""


def history_section(trials: pd.DataFrame, metric: str) -> Section:
    figure, axes = chart("Trial", metric)
    for state, marker, colour in (("PRUNED", "x", MUTED), ("COMPLETE", "o", ACCENT)):
        shown = trials[trials["state"] == state].dropna(subset="value")
        if len(shown):
            label = state.lower()
            axes.plot(shown["number"], shown["value"], marker, color=colour, markersize=4, label=label)
    if len(shown):
        axes.step(shown["number"], shown["value"].cummin(), where="post", color="black", label="best so far")
        axes.legend()
    _fit_scale(axes, trials["value"])
    axes.locator_params(axis="x", integer=True)
    return Section("History", [Picture.of(figure, "Each trial's value. A pruned trial shows its last one.")])


def importance_section(trials: pd.DataFrame, parameters: Mapping[str, Parameter], metric: str) -> Section:
    scored = trials[trials["state"] == "COMPLETE"]
    elements: list[PageElement] = []
    if len(scored) < FEWEST_TRIALS_FOR_IMPORTANCE:
        elements.append(Text(f"Importance is shown from {FEWEST_TRIALS_FOR_IMPORTANCE} complete trials on."))
    elif shares := importances(scored, parameters):
        figure, axes = chart("Share of importance", "")
        axes.barh([plain(name) for name in shares][::-1], list(shares.values())[::-1], color=ACCENT)
        caption = "By PED-ANOVA: how much each parameter sets the best trials apart."
        elements.append(Picture.of(figure, caption))
    for name, parameter in parameters.items():
        drawn = scored[[value is not pd.NA for value in scored[name]]] if len(scored) else scored
        if len(drawn):
            figure = _values_by(drawn, name, parameter, metric)
            elements.append(Picture.of(figure, f"Complete trials by {name}."))
    return Section("Parameter importance", elements)


def importances(scored: pd.DataFrame, parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """Compute importances from the table, which both searches have, for parameters in every trial."""
    sources: dict[str, optuna.distributions.BaseDistribution] = {}
    columns = {}
    for name, parameter in parameters.items():
        if any(value is pd.NA for value in scored[name]):
            continue
        columns[name] = scored[name].map(describe_value) if parameter.choices else scored[name].astype(float)
        if columns[name].nunique() > 1 and parameter.choices:
            sources[name] = optuna.distributions.CategoricalDistribution(sorted(set(columns[name])))
        elif columns[name].nunique() > 1:
            low, high = columns[name].min(), columns[name].max()
            sources[name] = optuna.distributions.FloatDistribution(low, high, _is_log(parameter) and low > 0)
    study = optuna.create_study()
    for row, value in scored["value"].items():
        drawn = {name: columns[name][row] for name in sources}
        study.add_trial(optuna.create_trial(params=drawn, distributions=sources, value=value))
    return optuna.importance.get_param_importances(study) if sources else {}


def trials_overview(trials: pd.DataFrame, parameters: Mapping[str, Parameter], metric: str) -> Figure:
    """Draw each trial's error and settings, to show where the agent looked and what it gave up."""
    figure, _ = chart("", "", rows=1 + len(parameters))
    for axes, (column, label) in zip(
        figure.axes, [("value", metric), *((name, name) for name in parameters)], strict=True
    ):
        for state, marker, colour, name in (
            ("PRUNED", "x", MUTED, "given up"),
            ("COMPLETE", "o", ACCENT, "finished"),
        ):
            shown = trials[trials["state"] == state]
            axes.plot(
                shown["number"], shown[column].astype(float), marker, color=colour, markersize=4, label=name
            )
        _fit_scale(axes, trials[column].astype(float))
        axes.set(xlabel="Trial", ylabel=label)
        axes.locator_params(axis="x", integer=True)
    figure.axes[0].legend()
    return figure


def agent_figures(history: ActionHistory, choices: Mapping[str, Sequence[Any]]) -> dict[str, Figure]:
    figures = {}
    for number, title in enumerate(["the reward", *choices]):
        figures[title], axes = chart("", "")
        _draw_agent(axes, number, history, choices)
    return figures


def agent_overview(history: ActionHistory, choices: Mapping[str, Sequence[Any]]) -> Figure:
    figure, _ = chart("", "", rows=1 + len(choices))
    for number, axes in enumerate(figure.axes):
        _draw_agent(axes, number, history, choices)
    return figure


def _draw_agent(axes: Any, number: int, history: ActionHistory, choices: Mapping[str, Sequence[Any]]) -> None:
    """Draw panel `number` of the agent's history: 0 is the reward, and the others are the settings."""
    actions = len(history.episodes)
    at = np.arange(1, actions + 1) * history.finished_episodes / actions
    axes.set_xlabel("Episode")
    if not number:
        rewards = -pd.Series(history.errors, dtype=float)
        axes.plot(at, rewards, ".", color=MUTED, markersize=3, label="each action")
        axes.plot(at, rewards.rolling(9, 1, center=True).median(), color=ACCENT, label="running median")
        axes.set_ylabel("Reward: -validation MSE")
        lowest, highest = rewards.quantile(0.05), rewards.max()
        if lowest < highest:
            axes.set_ylim(lowest, highest + 0.05 * (highest - lowest))
        axes.legend(loc="lower right")
        return
    counts = np.cumsum([len(values) for values in choices.values()])
    name, values = list(choices.items())[number - 1]
    shares = np.split(np.array(history.probabilities), counts[:-1], axis=1)[number - 1]
    for value, column in zip(values, shares.T, strict=True):
        axes.plot(at, column, label=describe_value(value))
    axes.set(ylabel="Probability", ylim=(0, 1))
    axes.legend(title=name, ncols=min(4, len(values)), loc="upper left")


def _values_by(scored: pd.DataFrame, name: str, parameter: Parameter, metric: str) -> Figure:
    figure, axes = chart(plain(name), metric)
    if parameter.choices:
        labels = [describe_value(value) for value in parameter.choices]
        at = [labels.index(describe_value(value)) for value in scored[name]]
        rotation, alignment = (30, "right") if sum(map(len, labels)) > 45 else (0, "center")
        axes.set_xticks(range(len(labels)), map(plain, labels), rotation=rotation, ha=alignment)
        axes.set_xlim(-0.5, len(labels) - 0.5)
    else:
        at = scored[name].astype(float)
        axes.set_xscale("log" if _is_log(parameter) and min(at) > 0 else "linear")
    axes.plot(at, scored["value"], "o", color=ACCENT, markersize=4, alpha=0.7)
    _fit_scale(axes, scored["value"])
    return figure


def _is_log(parameter: Parameter) -> bool:
    return bool(getattr(parameter.drawn_from, "log", False))


def _fit_scale(axes: Any, values: pd.Series) -> None:
    if values.max() > 10 * values.min() > 0:
        axes.set_yscale("log")
