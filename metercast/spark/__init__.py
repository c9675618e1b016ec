"""The Predictor on Spark's executors. It needs the extra `spark`."""

from importlib.util import find_spec

from metercast.datamodules.errors import InputError

if not find_spec("pyspark"):
    raise InputError("metercast.spark needs pyspark. Install it with: pip install 'metercast[spark]'")

from metercast.spark.api import predict

__all__ = ["predict"]
