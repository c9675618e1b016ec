"""Write a forecast's Outputs as they come, all or nothing."""

from collections.abc import Iterable

from metercast.fleet.job import Output
from metercast.forecasting.kept_weather import KeptWeather
from metercast.storage.forecast_files import Write
from metercast.storage.issues import IssueDraft


def write_outputs(outputs: Iterable[Output], write: Write, draft: IssueDraft | None) -> None:
    """Append each Output to the tables and to the archive's draft. That of the totals comes last."""
    weather = KeptWeather()
    for output in outputs:
        for kind, rows in output.tables.items():
            write(kind, rows)
        if draft and output.issued:
            (draft.add_totals if output.issued.members.shape[0] else draft.add)(output.issued)
        weather.add(output.weather)
    if draft:
        draft.add_weather(weather.table)
