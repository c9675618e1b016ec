import gc
import json
import logging
import os
import shutil
import socket
import struct
import subprocess
import tempfile
import threading
import uuid
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow.fs
import pytest
import sqlalchemy
import torch

from metercast import main as cli
from metercast.datamodules.addresses import SECRETS_VARIABLE
from metercast.lightning_modules.gradients.callbacks import TrainingLog

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
PASSWORD = "hush-hush-42"
NO_REPORT = ["--report", "false"]
BRIEF = ["--trainer.max_steps", 4, "--model.validate_every", 2]
ATTENTION = ["--model.d_model", 8, "--model.heads", 2, "--model.layers", 1, *BRIEF]
TINY = {
    "ProfileMLP": ["--model.width", 16, "--trainer.max_steps", 6, "--model.validate_every", 3],
    **{name: [] for name in ("LinearRegression", "Persistence", "WeeklyProfile")},
    **dict.fromkeys(("Transformer", "BuildingTransformer"), ATTENTION),
    **{
        name: [*ATTENTION, "--model.feedforward", 16]
        for name in ("PatchTST", "Autoformer", "FEDformer", "AutoregressiveTransformer", "RLIDTTransformer")
    },
    "Informer": [*ATTENTION, "--model.feedforward", 16, "--model.layers", 2],
    **{name: ["--model.width", 8, *BRIEF] for name in ("MLP", "LSTM", "RNN", "GRU", "TCN", "Seq2Seq")},
    "LTSFLinear": BRIEF,
    "TFT": ["--model.d_model", 4, "--model.heads", 2, *BRIEF],
    "RandomForest": ["--model.trees", 5, "--model.depth", 6],
    "GradientBoosting": [
        "--model.trees",
        20,
        "--model.depth",
        3,
        "--model.learning_rate",
        0.3,
        "--model.most_points",
        4000,
    ],
    "Chronos": [],
    "DayTransformer": [*BRIEF, "--data.validation_windows", 50],
    "Blend": [
        "--model.members",
        "[{model: ProfileMLP, width: 16}, LinearRegression]",
        "--trainer.max_steps",
        6,
    ],
}
# Two workers share the processor, and the networks are tiny.
torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def spare_the_collector():
    gc.freeze()  # It would scan all that the imports made, again and again.


@dataclass
class Result:
    code: int
    out: str
    err: str


@dataclass
class Run:
    folder: Path
    result: Result

    @property
    def best(self):
        return self.folder / "checkpoints" / "best.ckpt"

    @property
    def last(self):
        return self.folder / "checkpoints" / "last.ckpt"

    @property
    def metrics(self):
        return json.loads((self.folder / "metrics.json").read_text())

    @property
    def weights(self):
        return torch.load(self.best, weights_only=True)["state_dict"]

    @property
    def log(self):
        return pd.read_csv(self.folder / "logs" / "version_0" / "metrics.csv")


class Metercast:
    """The real command line, in process, inside a temporary folder."""

    def __init__(self, folder, capsys):
        self.folder, self._capsys, self._names = folder, capsys, iter(range(1000))

    def __call__(self, *args):
        try:
            code = cli.main([str(arg) for arg in args])
        except SystemExit as exit:
            code = exit.code
        return Result(code, *self._capsys.readouterr())

    def ok(self, *args):
        result = self(*args)
        assert result.code == 0, result.err
        return result

    def refuses(self, *args):
        """The one line that explains why."""
        result = self(*args)
        assert result.code == 2, result.err
        message = result.err.splitlines()[-1]
        assert message.startswith("error: ")
        return message

    def save(self, frame):
        path = self.folder / f"data{next(self._names)}.csv"
        frame.to_csv(path)
        return path

    def fit(self, data, *args, model="ProfileMLP"):
        path = self.save(data) if isinstance(data, pd.DataFrame) else data
        folder = self.folder / f"run{next(self._names)}"
        flags = [
            "--data.path",
            path,
            "--model",
            model,
            *TINY.get(model, BRIEF),
            "--data.lookback",
            48,
            *NO_REPORT,
        ]
        return Run(folder, self.ok("fit", *flags, "--trainer.default_root_dir", folder, *args))

    def repeat_until(self, run, step):
        """Repeat a run in the folder `cut`, and cut the power at a step."""

        def interrupt(log, trainer, *_):
            if trainer.global_step == step:
                raise OSError("the power failed")

        with mock.patch.object(TrainingLog, "on_train_batch_start", interrupt):
            self.refuses("fit", "--config", run.folder / "config.yaml", "--trainer.default_root_dir", "cut")

    def evaluate(self, command, run, *args):
        folder = self.folder / f"scores{next(self._names)}"
        return Run(
            folder,
            self.ok(
                command, "--ckpt_path", run.best, "--trainer.default_root_dir", folder, *NO_REPORT, *args
            ),
        )

    def predict(self, run, *args, data=None):
        output = self.folder / f"forecast{next(self._names)}.csv"
        source = [] if data is None else ["--data.path", self.save(data)]
        self.last_result = self.ok("predict", "--ckpt_path", run.best, "--output", output, *source, *args)
        return pd.read_csv(output, dtype={"series": str})


@pytest.fixture
def metercast(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Metercast(tmp_path, capsys)


@pytest.fixture
def tiny_flags():
    return TINY.get


@pytest.fixture
def make_fleet():
    def make(steps=1000, meters="abc", freq="h", seed=0):
        """Daily and weekly shapes of different sizes, with noise."""
        random = np.random.default_rng(seed)
        times = pd.date_range("2021-01-04", periods=steps, freq=freq, name="timestamp")
        shape = 3 + np.sin(2 * np.pi * times.hour / 24) + (times.day_of_week < 5)
        loads = {name: 10**size * (shape + random.normal(0, 0.2, steps)) for size, name in enumerate(meters)}
        return pd.DataFrame(loads, index=times).round(3)

    return make


@pytest.fixture
def fleet(make_fleet):
    return make_fleet()


@pytest.fixture
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def tiny_chronos(tmp_path_factory):
    """A folder with Chronos-2's architecture at a tiny size and random weights, so nothing is downloaded."""
    chronos2 = pytest.importorskip("chronos.chronos2", reason="the chronos extra is not installed")
    settings = {
        "context_length": 512,
        "use_reg_token": True,
        "max_output_patches": 16,
        "quantiles": [level / 10 for level in range(1, 10)],
    }
    settings |= dict.fromkeys(["input_patch_size", "input_patch_stride", "output_patch_size"], 16)
    config = chronos2.Chronos2CoreConfig(
        d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2, initializer_factor=1.0
    )
    config.update({"chronos_config": settings, "chronos_pipeline_class": "Chronos2Pipeline"})
    torch.manual_seed(0)
    folder = tmp_path_factory.mktemp("chronos")
    chronos2.Chronos2Model(config).save_pretrained(folder)
    return folder


@pytest.fixture(autouse=True)
def private_wandb(monkeypatch, tmp_path_factory):
    """No login, and nothing beyond loopback."""
    for name in list(os.environ):
        if name.startswith("WANDB_"):
            monkeypatch.delenv(name)
    home = tmp_path_factory.getbasetemp() / "wandb-home"
    for name in ("NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR"):
        monkeypatch.setenv(name, str(home / name))
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")


@pytest.fixture(autouse=True)
def no_weather_service(monkeypatch):
    """A test that fetches weather starts a stand-in. No other may reach the real service."""
    monkeypatch.setenv("METERCAST_WEATHER_URL", "no-server")  # It is refused before any connection.


@pytest.fixture(autouse=True)
def no_real_storage(monkeypatch, closed_port):
    """A test that uses S3 starts a stand-in. None may reach the real service, or know another's password."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "PG"))]:
        monkeypatch.delenv(name)
    variables = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": PASSWORD, "REGION": "us-east-1"}
    variables |= {"EC2_METADATA_DISABLED": "true", "ENDPOINT_URL": f"http://127.0.0.1:{closed_port}"}
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv(SECRETS_VARIABLE, "{}")


@pytest.fixture(scope="session")
def closed_port():
    """A port that the tests hold, so that no server can answer on it."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="session")
def postgresql_server():
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not found:
        pytest.skip("PostgreSQL's server is not installed")
    programs, port = Path(found).resolve().parent, free_port()
    user = "nobody" if os.geteuid() == 0 else None  # The server refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program, *args):
            command = [programs / program, "-D", "data", *args]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        login = ["-U", "tester", "--pwfile=password", "--auth=scram-sha-256"]
        run("initdb", *login, "--no-sync", "--locale=C", "-E", "UTF8")
        run("pg_ctl", "start", "-l", "log", "-o", f"-p {port} -h 127.0.0.1 -k {folder} -F")
        yield f"postgresql://tester:{PASSWORD}@127.0.0.1:{port}/postgres"
        run("pg_ctl", "stop", "-m", "immediate")


@pytest.fixture
def postgresql(postgresql_server):
    """The URL of an empty database, with its password."""
    with sqlalchemy.create_engine(postgresql_server, poolclass=sqlalchemy.NullPool).begin() as connection:
        for schema in set(sqlalchemy.inspect(connection).get_schema_names()) - {"information_schema"}:
            connection.execute(sqlalchemy.schema.DropSchema(schema, cascade=True))
        connection.execute(sqlalchemy.schema.CreateSchema("public"))
    return postgresql_server


@pytest.fixture(scope="session")
def s3_server():
    """A stand-in for S3 on loopback. Its `requests` are the methods and the paths that it was asked for."""
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server

    app, requests = create_backend_app("s3"), []

    def recording(environ, start_response):
        requests.append((environ["REQUEST_METHOD"], environ["PATH_INFO"]))
        return app(environ, start_response)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, recording, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield SimpleNamespace(url=f"http://127.0.0.1:{server.port}", requests=requests)
    server.shutdown()


@pytest.fixture
def bucket(s3_server, monkeypatch, no_real_storage):
    """The address of an empty bucket."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server.url)
    name = f"test-{uuid.uuid4().hex[:8]}"
    pyarrow.fs.FileSystem.from_uri(f"s3://{name}?allow_bucket_creation=true")[0].create_dir(name)
    return f"s3://{name}"


def wandb_records(path, block=32_768, header=7):
    """A .wandb file is blocks of chunks; a record ends with a chunk of type 1 or 4."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, position, record = path.read_bytes(), header, b""
    while position < len(content):
        if (left := block - position % block) < header:
            position += left
            continue
        length, kind = struct.unpack_from("<HB", content, position + 4)
        record += content[position + header : position + header + length]
        position += header + length
        if kind in (1, 4):
            yield Record.FromString(record)
            record = b""


@pytest.fixture
def read_wandb():
    def read(folder):
        """The offline run in a folder, with the last value of each name."""
        (file,) = folder.glob("wandb/offline-run-*/*.wandb")
        run = SimpleNamespace(history={}, config={}, artifacts=[], group=None, files=file.parent / "files")
        for record in wandb_records(file):
            for values, items in ((run.history, record.history.item), (run.config, record.config.update)):
                values.update(
                    {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}
                )
            run.group = run.group or record.run.run_group
            run.artifacts += [record.artifact] if record.HasField("artifact") else []
        return run

    return read
