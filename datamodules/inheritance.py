"""What a fine-tuned model must share with the model that it starts from."""

from dataclasses import replace

from datamodules.errors import InputError, list_names
from datamodules.panel import Panel
from datamodules.preparation import Preparation
from datamodules.splits import Split


def inherit(own: Preparation, source: Preparation, panel: Panel, split: Split) -> Preparation:
    """The weights have learned the source's covariates in its order and scale."""
    replace(source, unit=source.unit if source.pooled else None).check_matches(panel)
    if own.span != source.span:
        raise InputError(
            f"The model of --init_from forecasts {source.span} steps after the last known reading, not "
            f"{own.span}. Keep its --data.issue_time and --data.delay."
        )
    if (own.grouping.as_channels or source.grouping.as_channels) and (
        own.grouping.as_channels != source.grouping.as_channels or own.trained_series != source.trained_series
    ):
        raise InputError(
            "A multivariate model can only start from a multivariate one of the same meters, and only such a "
            "model from it. Change --data.strategy, or leave out --init_from."
        )
    for period in source.seen:
        if shared := period.shared_with(panel, split.test_start):
            raise InputError(
                f"The model of --init_from has seen {list_names(shared, 3)} up to {period.end}, but the "
                f"test part would start at {own.test_start}. Start it later with --data.split."
            )
    by_name = {each.name: each for each in own.covariates}
    covariates = tuple(by_name[each.name] if each.per_series else each for each in source.covariates)
    scaler = source.input_scaler if source.pooled and own.pooled else own.input_scaler
    return replace(
        own, covariates=covariates, input_scaler=scaler, middle_year=source.middle_year, ancestors=source.seen
    )
