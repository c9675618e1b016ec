"""`metercast.spark.predict`. It imports torch only when it is called."""

from itertools import chain
from typing import Any

from pyspark.sql import Column, DataFrame, functions, is_remote

from metercast import api
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import log_notes
from metercast.datamodules.readers.stores.layout import Layout
from metercast.datamodules.readers.stores.selection import HEAD_ROWS
from metercast.datamodules.settings import DataSettings
from metercast.spark.tables import as_dataframe, collected, pack_frame, share_out

NAME = "the DataFrame"


def predict(
    model: api.Run | api.Model | api.Location,
    frame: DataFrame,
    *,
    meters_per_piece: int | None = None,
    temperature: list[str] | None = None,
    plugin: api.Plugin = None,
    **arguments: Any,
) -> DataFrame:
    """Forecast a long DataFrame's meters on its executors, and return the rows of `metercast.predict`.

    The forecast is made before this returns. The result's `attrs` have the DataFrames `totals` and `notes`,
    also `daily` and `monthly` if they are asked for, and the `repairs` as sentences.

    Args:
        frame: A row for each meter and time.
        meters_per_piece: About how many meters one task takes. By default it takes two million readings.
        arguments: Those of `metercast.predict`. `covariates`, `meters` and `holidays` may be Spark's too.
    """
    from metercast.fleet.fleet import Fleet
    from metercast.fleet.forecast import FleetForecast
    from metercast.fleet.pieces import check_count, count_pieces
    from metercast.fleet.rows import RowReader
    from metercast.fleet.writing import write_outputs
    from metercast.spark.pieces import SentModel, SparkPieces

    if not isinstance(frame, DataFrame):
        raise InputError(Message("`frame` is no Spark DataFrame. {command.predict} takes other tables."))
    if is_remote():
        raise InputError("Spark Connect cannot keep a fleet's pieces. Run the job with spark-submit.")
    check_count("meters_per_piece", meters_per_piece)
    predictor = api.predictor_of(model, plugin, temperature)
    if predictor.reads_all_meters_at_once:
        raise InputError(
            Message("A multivariate model reads all meters at once. Use {command.predict} for it.")
        )
    request = api.request_of(
        predictor, NAME, **{name: _on_the_driver(value) for name, value in arguments.items()}
    )
    settings, spark = predictor.reading_settings(request), frame.sparkSession
    key = _meter_column(frame, settings)
    meters = frame.select(_column(key)).distinct().count() if meters_per_piece else None
    rows = share_out(frame, key, count_pieces(frame.count(), meters, meters_per_piece))
    pieces = SparkPieces(SentModel(spark.sparkContext, predictor.portable_config), rows)
    reader = RowReader.of(NAME, "DataFrame", key, settings, is_ordered=False)

    forecast = FleetForecast(predictor, request, Fleet.read(pieces, reader, predictor, settings))
    outputs = forecast.start()
    assert isinstance(outputs, SparkPieces)
    for _ in forecast.summaries(outputs):
        pass
    totals = forecast.totals()
    log_notes(forecast.notes + forecast.status_notes)
    if request.archive and forecast.issue:
        with request.archive.adding(forecast.issue) as draft:
            write_outputs(
                chain(map(forecast.completed, filter(None, outputs.contents())), [totals]),
                lambda *_: None,
                draft,
            )

    kinds = ["forecast", "notes", *["daily"] * request.daily, *["monthly"] * request.monthly]
    tables = {kind: as_dataframe(spark, outputs.tables(kind)) for kind in kinds}
    result = tables.pop("forecast")
    for kind, own in totals.tables.items():
        of_totals = as_dataframe(spark, spark.sparkContext.parallelize([pack_frame(own)], 1))
        tables[kind] = tables[kind].unionByName(of_totals) if kind in tables else of_totals
    no_totals = result.select(result["series"].alias("group"), "origin", "timestamp", "forecast").limit(0)
    vars(result)["attrs"] = {"totals": no_totals, **tables, "repairs": list(map(str, forecast.notes))}
    return result


def _meter_column(frame: DataFrame, settings: DataSettings) -> str:
    if not len(head := collected(frame.limit(HEAD_ROWS))):
        raise InputError("The DataFrame has no rows.")
    if key := Layout.of(head, settings).meter_column:
        return key
    problem = "No column of text or whole numbers names the meter of each row. It has the columns {columns}. "
    remedy = "Give one as {data.series_column}, or make a wide DataFrame long with `unpivot`."
    raise InputError(Message(problem + remedy, columns=list_names(frame.columns, 10)))


def _column(name: str) -> Column:
    return functions.col("`" + name.replace("`", "``") + "`")


def _on_the_driver(value: object) -> Any:
    """Side tables are small, and are read once for the whole fleet."""
    if isinstance(value, list | tuple):
        return [_on_the_driver(entry) for entry in value]
    return collected(value) if isinstance(value, DataFrame) else value
