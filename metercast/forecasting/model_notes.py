"""What a user should know about the checkpoint that made a forecast."""

from metercast.datamodules.errors import MOST_NAMED, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.forecasting.prediction import Prediction

CUT_SHORT = Note(
    "training_cut_short",
    Message(
        "The checkpoint's training was cut short. {command.fit} ends it, "
        "given its last.ckpt as {option.ckpt_path}."
    ),
)


def unseen_meter_notes(prediction: Prediction) -> list[Note]:
    """Say how the meters are forecast that the model was not trained on."""
    data, is_forecast = prediction.data, prediction.status != "none"
    is_forecast[prediction.stood_in] = False
    unseen, grouping = data.groups[-1], data.preparation.grouping
    meters = tuple(data.panel.series[row] for row in unseen.rows.ravel() if is_forecast[row])
    if not meters:
        return []
    names = list_names(meters, MOST_NAMED)
    if grouping.centres is not None:
        nearest = [
            f"{data.panel.series[row]} (cluster {model + 1})"
            for indexed in data.predict_dataloader().alone()
            if indexed and indexed.model is None
            for model, windows, _ in indexed.share_out(grouping)
            for row in indexed.rows[windows].flatten().tolist()
            if is_forecast[row]
        ]
        names = list_names(nearest, MOST_NAMED)
        text = f"Not trained on, so forecast by the cluster nearest to their lookback: {names}."
    elif unseen.model is None:
        remedy = "Train again with them, or use a global model."
        text = f"This {data.settings.strategy} model was not trained on {names}. {remedy}"
    else:
        text = f"The model was not trained on {names}, and forecasts them from their lookback alone."
    return [Note("unseen_meters", text, meters)]
