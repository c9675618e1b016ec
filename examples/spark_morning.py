"""One morning on Spark: forecast every meter of a long Parquet table, and add the forecast to the archive.

    spark-submit examples/spark_morning.py lake/readings archive --timezone Europe/Berlin \\
        --weather weather.parquet --meters meters.csv --output forecasts/today

The executors need metercast too. Spark reads the readings and writes the output. The driver reads the model,
the weather and the table of meters, and writes the archive.
"""

import argparse
import logging

from pyspark.sql import SparkSession

import metercast.spark


def main(args: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("readings", help="Parquet with a row for each meter and time.")
    parser.add_argument("archive", help="A folder or an s3:// address that the executors can read too.")
    parser.add_argument("--model", default="pretrained", help="A run's folder or a checkpoint.")
    parser.add_argument("--timezone", help="The consumers' zone. Spark's session's by default.")
    parser.add_argument("--weather", help="The weather of the last weeks and of the day to forecast.")
    parser.add_argument("--meters", help="The table of the meters' groups and stations.")
    parser.add_argument("--output", help="Also write the forecast, its totals and its notes to this folder.")
    options = parser.parse_args(args)

    spark = SparkSession.builder.appName("metercast morning").getOrCreate()
    spark.sparkContext.setLogLevel("WARN")
    given = {
        "timezone": options.timezone,
        "meters": options.meters,
        "covariates": options.weather and [options.weather],
    }
    forecast = metercast.spark.predict(
        options.model,
        spark.read.parquet(options.readings),
        archive=options.archive,
        **{name: value for name, value in given.items() if value},
    )
    if options.output:
        tables = {"forecast": forecast, "totals": forecast.attrs["totals"], "notes": forecast.attrs["notes"]}
        for name, table in tables.items():
            table.write.mode("overwrite").parquet(f"{options.output}/{name}")


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("metercast").setLevel(logging.INFO)
    try:
        main()
    except metercast.InputError as error:
        raise SystemExit(f"error: {error}") from None
