"""A part's scores as the terminal and the report show them."""

from metercast.datamodules.messages import count
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.metrics import Scores
from metercast.reports.terminal import format_figure, format_share, format_table
from metercast.scoring.assessment import Assessment, seen_and_unseen

MOST_TOTALS_PRINTED = 10


def describe_scores(model: Forecaster, assessment: Assessment, part: Part) -> str:
    heading, table = describe_part(assessment, model.windowed_data, part), score_table(model, assessment)
    lines = [heading, format_table(table), *caveats(model, assessment, part)]
    if assessment.totals:
        totals = totals_table(model, assessment)
        lines += ["", describe_totals(len(totals) - 1, MOST_TOTALS_PRINTED, model.windowed_data)]
        lines.append(format_table(totals[: 1 + MOST_TOTALS_PRINTED]))
    return "\n".join(lines)


def describe_part(assessment: Assessment, data: WindowedData, part: Part) -> str:
    panel, steps = data.panel, data.split.steps(part)
    return (
        f"{part.capitalize()} part{' of synthetic data' if panel.synthetic else ''}, "
        f"{panel.grid.label(steps[0])} to {panel.grid.label(steps[-1])}: "
        f"{assessment.scores.overall()['points']:,} points"
    )


def score_table(model: Forecaster, assessment: Assessment) -> list[list[str]]:
    data = model.windowed_data
    names = _names_of_rules(data)
    rows = {type(model).__name__: assessment.scores.overall()}
    rows |= {f"  {kind} meters": scores for kind, scores in seen_and_unseen(assessment.scores, data).items()}
    rows |= {names[rule]: scores.overall() for rule, scores in assessment.rules.items()}
    unit = f" ({data.panel.unit})" if data.panel.unit else ""
    relative = relative_score(assessment.scores)
    table = [["", f"MAE{unit}", f"RMSE{unit}", relative.upper(), "mae_scaled"]]
    for label, figures in rows.items():
        mae, rmse, scaled = (format_figure(figures[key]) for key in ("mae", "rmse", "mae_scaled"))
        table.append([label, mae, rmse, format_share(figures[relative]), scaled])
    return table


def relative_score(scores: Scores) -> str:
    return "nmae" if scores.crosses_zero else "mape"


def describe_totals(groups: int, shown: int, data: WindowedData) -> str:
    some = f", the {shown} largest of {groups:,}" if groups > shown else ""
    return (
        f"Totals{some}: MAE{f' in {data.panel.unit}' if data.panel.unit else ''}, beside that of simple rules"
    )


def totals_table(model: Forecaster, assessment: Assessment) -> list[list[str]]:
    """Return a row per group, the largest first."""
    data, scores = model.windowed_data, assessment.scores_of_totals(model.quantiles)
    names, own = _names_of_rules(data), assessment.totals_beside_rules(scores)
    errors = {type(model).__name__: own["mae"]}
    errors |= {name: own[f"mae_of_{rule}"] for rule, name in names.items()}
    load = scores.series_sums["actual"]
    shares = {"Bias": scores.series_sums["signed"] / load}
    shares |= {"Covered": own["coverage"]} if "coverage" in own else {}
    groups, table = list(data.panel.groups), [["", *errors, *shares]]
    for row in load.sort_values(ascending=False, kind="stable").index:
        figures = [format_figure(column[row]) for column in errors.values()]
        table.append([groups[row], *figures, *(format_share(column[row]) for column in shares.values())])
    return table


def _names_of_rules(data: WindowedData) -> dict[str, str]:
    daily, late = data.panel.grid.steps_per_day == 1, data.span > data.horizon
    return {
        "day": "Last known day" if late else "Yesterday" if daily else "Same hour yesterday",
        "week": f"Same {'day' if daily else 'hour'} last week",
        "mean": "Mean of 7 days",
    }


def caveats(model: Forecaster, assessment: Assessment, part: Part) -> list[str]:
    overall, lines = assessment.scores.overall(), []
    if assessment.scores.crosses_zero:
        lines.append(
            "The load crosses zero, where MAPE means nothing. NMAE is the error over the load's size."
        )
    elif zeros := int(overall["zero_actuals"] or 0):
        lines.append(f"MAPE leaves out {count(zeros, 'point')} with a load of zero.")
    if overall["coverage"] is not None:
        low, high = model.quantiles[0], model.quantiles[-1]
        lines.append(
            f"The interval from {low:g} to {high:g} covers {overall['coverage']:.1%} of the points. "
            f"Pinball loss: {format_figure(overall['pinball'])}."
        )
    return lines + [f"{label.capitalize()}: {why}" for label, why in model.result_labels([part]).items()]
