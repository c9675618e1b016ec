"""What a reader of a score must know about how it came about."""

from datamodules.errors import list_names
from datamodules.panel import Panel
from lightning_modules.forecaster import Forecaster


def result_labels(panel: Panel, model: Forecaster) -> dict[str, str]:
    """Each label with its explanation."""
    labels = model.labels()
    known = [covariate.name for covariate in panel.covariates if covariate.taken_as_known]
    if known and model.uses_covariates():
        labels["weather known"] = (
            f"The model saw the given {list_names(known, 3)} over each horizon. Observed weather flatters "
            "it; a file of forecasts with an `issued` column does not."
        )
    return labels
