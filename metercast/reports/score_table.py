"""A part's scores as the terminal and the report show them."""

from datamodules.messages import count
from datamodules.preparation.splits import Part
from datamodules.windows.windowed import WindowedData
from lightning_modules.forecaster import Forecaster
from metercast.reports.terminal import format_figure, format_share, format_table
from metercast.scoring.assessment import Assessment, seen_and_unseen


def describe_scores(model: Forecaster, assessment: Assessment, part: Part) -> str:
    heading, table = describe_part(assessment, model.windowed_data, part), score_table(model, assessment)
    return "\n".join([heading, format_table(table), *caveats(model, assessment)])


def describe_part(assessment: Assessment, data: WindowedData, part: Part) -> str:
    panel, steps = data.panel, data.split.steps(part)
    return (
        f"{part.capitalize()} part{' of synthetic data' if panel.synthetic else ''}, "
        f"{panel.grid.label(steps[0])} to {panel.grid.label(steps[-1])}: "
        f"{assessment.scores.overall()['points']:,} points"
    )


def score_table(model: Forecaster, assessment: Assessment) -> list[list[str]]:
    data = model.windowed_data
    daily, late = data.panel.grid.steps_per_day == 1, data.span > data.horizon
    names = {
        "day": "Last known day" if late else "Yesterday" if daily else "Same hour yesterday",
        "week": f"Same {'day' if daily else 'hour'} last week",
    }
    rows = {type(model).__name__: assessment.scores.overall()}
    rows |= {f"  {kind} meters": scores for kind, scores in seen_and_unseen(assessment.scores, data).items()}
    rows |= {names[rule]: scores.overall() for rule, scores in assessment.rules.items()}
    unit = f" ({data.panel.unit})" if data.panel.unit else ""
    table = [["", f"MAE{unit}", f"RMSE{unit}", "MAPE", "mae_scaled"]]
    for label, figures in rows.items():
        mae, rmse, scaled = (format_figure(figures[key]) for key in ("mae", "rmse", "mae_scaled"))
        table.append([label, mae, rmse, format_share(figures["mape"]), scaled])
    return table


def caveats(model: Forecaster, assessment: Assessment) -> list[str]:
    overall, lines = assessment.scores.overall(), []
    if zeros := int(overall["zero_actuals"] or 0):
        lines.append(f"MAPE leaves out {count(zeros, 'point')} with a load of zero.")
    if overall["coverage"] is not None:
        low, high = model.quantiles[0], model.quantiles[-1]
        lines.append(
            f"The interval from {low:g} to {high:g} covers {overall['coverage']:.1%} of the points. "
            f"Pinball loss: {format_figure(overall['pinball'])}."
        )
    return lines + [f"{label.capitalize()}: {why}" for label, why in model.result_labels().items()]
