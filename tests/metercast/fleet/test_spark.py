"""The forecast on Spark, with two executor processes on this machine."""

import os
import runpy
import shutil
import sys
import threading
from pathlib import Path

import pandas as pd
import psutil
import pytest
import torch

import metercast as library

pyspark = pytest.importorskip("pyspark", reason="the spark extra is not installed")
pytestmark = [
    pytest.mark.skipif(not shutil.which("java"), reason="Spark needs Java"),
    pytest.mark.xdist_group("spark"),
    pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas"),
]
ROOT, ZONE = Path(__file__).parents[3], "Europe/Berlin"
KEYS = ["kind", "series", "group", "timestamp", "day", "status", "reason"]


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    settings = {
        "spark.master": "local-cluster[2,1,1024]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.master.rest.enabled": "false",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.local.dir": folder,
        "spark.sql.warehouse.dir": folder / "warehouse",
        "spark.sql.session.timeZone": ZONE,
        "spark.sql.shuffle.partitions": 2,
        "spark.locality.wait": 0,
        "spark.shuffle.io.maxRetries": 0,
        "spark.executorEnv.PYTHONPATH": ROOT,
        # A short life does not pay for the optimising compiler.
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.executor.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    }
    # The cluster's workers write below Spark's home, so they get one of their own.
    for part in ("bin", "jars", "python"):
        (folder / part).symlink_to(Path(pyspark.__file__).with_name(part))
    (folder / "RELEASE").touch()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "SPARK_LOCAL_IP": "127.0.0.1",
            "SPARK_HOME": folder,
            "PYSPARK_PYTHON": sys.executable,
        }.items():
            patch.setenv(name, str(value))
        session = pyspark.sql.SparkSession.builder.config(
            map={name: str(value) for name, value in settings.items()}
        ).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="module")
def readings(spark, utility):
    """Stored by time, in two files."""
    rows = utility.long.sort_values("time", kind="stable").astype({"time": f"datetime64[us, {ZONE}]"})
    (utility.folder / "lake").mkdir()
    utility.save("lake/early.parquet", rows[:10_000].reset_index(drop=True))
    utility.save("lake/late.parquet", rows[10_000:].reset_index(drop=True))
    return spark.read.parquet(str(utility.folder / "lake"))


def cluster(spark):
    """The process of the driver's Java, and those that it has started."""
    driver = psutil.Process(spark.sparkContext._gateway.proc.pid)
    return [driver, *(child for child in driver.children() if child.status() != psutil.STATUS_ZOMBIE)]


def in_order(table):
    table = table.toArrow().to_pandas() if isinstance(table, pyspark.sql.DataFrame) else pd.DataFrame(table)
    for name in {"origin", "timestamp", "peak_time"} & {*table}:
        table[name] = pd.to_datetime(table[name], utc=True)
    if "p_above" in table:
        table["p_above"] = table["p_above"].astype(float)
    return table.sort_values([key for key in KEYS if key in table], ignore_index=True)


def test_spark_gives_the_forecasts_notes_totals_and_days_of_one_machine(
    spark, readings, utility, assert_same
):
    expected = library.predict(
        "pretrained", utility.long, covariates=[utility.weather], meters=utility.meters, daily=True
    )
    weather = spark.read.parquet(
        str(utility.save("weather.parquet", utility.weather.astype({"time": f"datetime64[us, {ZONE}]"})))
    )
    meters = spark.read.csv(str(utility.save("meters.csv", utility.meters)), header=True)
    found = library.spark.predict(
        "pretrained", readings, covariates=[weather], meters=meters, daily=True, meters_per_piece=8
    )
    assert_same(in_order(found), in_order(expected))
    for kind in ("totals", "notes", "daily"):
        assert_same(in_order(found.attrs[kind]), in_order(expected.attrs[kind]), kind)
    assert any("cannot be readings" in sentence for sentence in found.attrs["repairs"])


def test_the_example_does_a_morning_with_a_trained_model(spark, readings, utility, assert_same, tmp_path):
    settings = {"model": "LinearRegression", "lookback": 168, "stride": 24, "config": {"report": False}}
    run = library.fit(utility.wide[: 35 * 24], folder=tmp_path / "run", unit="kWh", **settings)
    meters = utility.save("meters.csv", utility.meters)
    flags = [
        utility.folder / "lake",
        tmp_path / "archive",
        "--model",
        run.folder,
        "--meters",
        meters,
        "--output",
        tmp_path / "out",
    ]
    runpy.run_path(ROOT / "examples" / "spark_morning.py")["main"](list(map(str, flags)))
    expected = library.predict(run, utility.long, meters=meters, archive=tmp_path / "expected")
    assert_same(in_order(pd.read_parquet(tmp_path / "out" / "forecast")), in_order(expected))
    found, expected = (
        in_order(pd.read_parquet(tmp_path / name)).drop(columns="issued") for name in ("archive", "expected")
    )
    assert_same(found, expected)


def test_mistakes_are_refused_on_the_driver_in_plain_words(spark, readings, utility):
    wide = spark.sql(
        "SELECT timestamp_seconds(3600 * id) AS time, rand(1) AS north, rand(2) AS south FROM range(99)"
    )
    with pytest.raises(library.InputError, match="unpivot"):
        library.spark.predict("pretrained", wide)
    with pytest.raises(library.InputError, match="no Spark DataFrame"):
        library.spark.predict("pretrained", utility.long)
    with pytest.raises(library.InputError, match="No readings lie between"):
        library.spark.predict("pretrained", readings, start="2030-01-01")


def describe_process(predictor, piece, argument):
    predictor.tasks = getattr(predictor, "tasks", 0) + 1
    return None, (os.getpid(), predictor.tasks, torch.get_num_threads())


def test_each_process_builds_the_model_once_and_takes_its_tasks_threads(spark):
    from metercast.spark.pieces import SentModel, SparkPieces

    config = library.api.predictor_of("pretrained", None, None).portable_config
    pieces = SparkPieces(SentModel(spark.sparkContext, config), spark.sparkContext.parallelize(range(6), 6))
    reports = pd.DataFrame(
        pieces.map("Describe", describe_process).reports(), columns=["id", "task", "threads"]
    )
    assert reports["task"].max() > 1
    assert not reports.duplicated(["id", "task"]).any()
    assert set(reports["threads"]) == {1}


def test_the_cluster_listens_only_on_loopback(spark):
    sockets = [socket for process in cluster(spark) for socket in process.net_connections()]
    hosts = {socket.laddr.ip.removeprefix("::ffff:") for socket in sockets if socket.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}


def test_a_broken_meter_and_a_killed_executor_lose_and_double_nothing(
    spark, readings, utility, assert_same, tmp_path, monkeypatch
):
    from metercast.fleet.forecast import FleetForecast

    stray = spark.sql("SELECT 'm5' AS meter, TIMESTAMP '2099-01-01 00:00:00' AS time, 1.0D AS kwh")
    # Of this test's own cluster. It holds read pieces, and is at work on their forecasts.
    executor = next(process for process in cluster(spark)[1:] if process.name() == "java")
    start, killer = FleetForecast.start, threading.Timer(0.2, executor.kill)

    def start_and_kill(forecast):
        killer.start()
        return start(forecast)

    monkeypatch.setattr(FleetForecast, "start", start_and_kill)
    found = library.spark.predict(
        "pretrained", readings.union(stray), archive=tmp_path / "archive", meters_per_piece=6
    )
    assert not executor.is_running()
    table, expected = in_order(found), in_order(library.predict("pretrained", utility.long))
    is_broken = table["series"] == "m5"
    assert set(table["status"][is_broken]) == {"none"}
    assert_same(table[~is_broken], expected[~is_broken])
    assert "lies far from the other timestamps" in " ".join(in_order(found.attrs["notes"])["reason"])
    assert_same(in_order(pd.read_parquet(tmp_path / "archive"))[list(table)], table)
