import gzip
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx2 as httpx
import numpy as np
import pandas as pd
import pytest

import metercast as library
from metercast.commands.serve import _listen
from metercast.service.guards import Limits

ROUTE, TOKEN = "/v1/forecast", "a-token-of-some-length"


@pytest.fixture
def tables(known):
    return {
        "load": known.load["2024-02-20":"2024-03-11 09:00"],
        "covariates": known.weather["2024-02-20":"2024-03-12"],
    }


@pytest.fixture
def files(tables):
    return {name: (f"{name}.csv", table.to_csv()) for name, table in tables.items()}


def test_files_and_json_get_the_commands_forecast(metercast, known, client, tables, files):
    paths = {name: metercast.save(table) for name, table in tables.items()}
    flags = [
        "--data.path",
        paths["load"],
        "--data.covariates",
        paths["covariates"],
        "--point",
        "mean",
        "--daily",
        "--monthly",
        "--limit",
        "300",
    ]
    metercast.ok(
        "predict", "--ckpt_path", known.checkpoint, *flags, "--data.exclude", "m6", "--output", "f.csv"
    )
    rows = {name: pd.read_csv(path).to_dict("records") for name, path in paths.items()}
    service = client(known.checkpoint)
    answers = [
        service.post(
            ROUTE,
            files=files,
            data={
                "point": "mean",
                "daily": "true",
                "monthly": "true",
                "limit": "300",
                "data.exclude": "[m6]",
            },
        ),
        service.post(
            ROUTE,
            json=rows | {"point": "mean", "daily": True, "monthly": True, "limit": 300, "exclude": ["m6"]},
        ),
    ]
    for answer in (answer.json() for answer in answers):
        for name, file in (
            ("forecast", "f.csv"),
            ("totals", "f.totals.csv"),
            ("daily", "f.daily.csv"),
            ("monthly", "f.monthly.csv"),
            ("notes", "f.notes.csv"),
        ):
            pd.testing.assert_frame_equal(
                pd.DataFrame(answer[name]), pd.read_csv(file), check_dtype=False, rtol=1e-5
            )
        assert answer["unit"] == "kW"
    counts = service.get("/metrics").text
    assert 'metercast_requests_total{route="/v1/forecast",status="200"} 2.0' in counts
    assert 'metercast_meters_forecast_total{status="ok"} 10.0' in counts
    described = service.get("/openapi.json").json()
    assert set(described["paths"]) == {ROUTE, "/health", "/metrics"}
    assert set(answers[0].json()) == set(described["components"]["schemas"]["Forecast"]["properties"])


def test_the_pretrained_model_serves_and_keeps_nothing(client, tables, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    service, load = client("pretrained", timezone="Europe/Berlin"), tables["load"].tz_localize(None)
    uploads = [("load", (f"../{name}.csv", load[name].rename("kWh").to_csv())) for name in ("m1", "m2")]
    first = service.post(ROUTE, files=uploads).json()
    service.post(ROUTE, files=uploads[:1], data={"country": "DE", "horizon": "3"}).raise_for_status()
    assert service.post(ROUTE, files=uploads).json() == first
    expected = library.load("pretrained").predict(load[["m1", "m2"]], timezone="Europe/Berlin")
    forecast = pd.DataFrame(first["forecast"])
    assert (forecast["series"].unique().tolist(), forecast["origin"][0]) == (
        ["m1", "m2"],
        "2024-03-11T10:00:00+01:00",
    )
    np.testing.assert_allclose(forecast["q0.9"], expected["q0.9"], rtol=1e-5)
    assert not list(tmp_path.iterdir())


def test_a_mistake_is_a_400_with_the_commands_message(metercast, known, client):
    Path("export.csv").write_text(
        "time,load\n2024-03-01 00:00,1\n2024-03-01 01:00,oops\n2024-03-01 02:00,3\n"
    )
    message = metercast.refuses(
        "predict", "--ckpt_path", known.checkpoint, "--data.path", "export.csv", "--output", "f.csv"
    )
    answer = client(known.checkpoint).post(
        ROUTE, files={"load": ("export.csv", Path("export.csv").read_text())}
    )
    assert (answer.status_code, f"error: {answer.json()['detail']}") == (400, message)


ROWS = [{"timestamp": "2024-03-01T00:00", "load": 1}]
TWO_ROWS = [*ROWS, {"timestamp": "2024-03-01T01:00", "load": 2}]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ({}, "No readings were given"),
        ([1], "nor a JSON object"),
        ({"load": "load.csv"}, "never a path"),
        ({"load": {"time": [1, 2], "load": [1]}}, "columns of one length"),
        ({"load": ROWS, "covariates": ["weather.csv"]}, "never a path"),
        ({"load": ROWS, "holidays": "days.csv"}, "never a path"),
        *(
            ({"load": ROWS, name: "load.csv"}, "would name something on the server")
            for name in ("data.path", "data.meters", "cache", "plugin", "ckpt_path", "config")
        ),
        ({"load": ROWS, "covariates+": "load.csv"}, "has no setting"),
        ({"load": ROWS, "model.weights": "w.pt"}, "has no setting"),
        ({"load": ROWS, "timezon": "UTC"}, "Did you mean timezone?"),
        ({"load": ROWS, "timezone": {"a": 1}}, "--data.timezone cannot be"),
        ({"load": ROWS, "plan": "plan.yaml"}, "would name something on the server"),
        ({"load": TWO_ROWS, "horizon": 10**9}, "limit"),
        ({"load": ROWS, "point": "mode"}, "median, mean"),
    ],
)
def test_a_request_names_nothing_on_the_server_and_bad_ones_are_told_why(client, body, expected):
    answer = client("pretrained").post(ROUTE, json=body)
    assert answer.status_code == 400
    assert expected in answer.json()["detail"]


@pytest.mark.parametrize("name", ["path", "covariates", "load", "--data.holidays"])
def test_a_forms_text_is_never_a_path(known, client, files, name):
    answer = client(known.checkpoint).post(ROUTE, files=files, data={name: "demo"})
    assert (answer.status_code, "would name something on the server" in answer.text) == (400, True)


def test_a_token_guards_all_but_the_health(known, client, files):
    service = client(known.checkpoint, token=TOKEN)
    assert service.get("/health").status_code == 200
    for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": "Basic ?"}):
        assert {service.get(path, headers=headers).status_code for path in ("/", "/metrics")} == {401}
    assert service.post(ROUTE, files=files).status_code == 401
    assert service.post(ROUTE, files=files, headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 200
    assert service.get("/", auth=("", TOKEN), headers={"Host": "forecasts.example"}).status_code == 200


def test_without_a_token_only_direct_requests_for_this_machine_are_answered(client):
    service = client("pretrained")
    for host in ("localhost", "LOCALHOST:8000", "127.0.0.1:8000", "[::1]:8000"):
        assert service.get("/metrics", headers={"Host": host}).status_code == 200
    hosts = ("example.test", "a{b.example.test", "example.test:99999", "localhost@example.test", "")
    proxied = ("X-Forwarded-For", "X-Forwarded-Host", "Forwarded", "Via", "X-Real-IP")
    for headers in (*({"Host": host} for host in hosts), *({name: "127.0.0.1"} for name in proxied)):
        assert service.get("/metrics", headers=headers).status_code == 403, headers
    assert 'metercast_requests_total{route="/metrics",status="403"} 10.0' in service.get("/metrics").text
    assert service.head("/health").status_code == 200


def test_an_upload_may_not_unpack_to_more_than_the_limit(client):
    packed = gzip.compress(b"time,load\n" + b"2024-03-01 00:00,1\n" * 500_000)
    answer = client("pretrained", limits=Limits(upload_mb=1)).post(ROUTE, files={"load": ("l.gz", packed)})
    assert answer.status_code == 400
    assert re.match("l.gz unpacks to more than .* 8 MiB", answer.json()["detail"])


def test_json_is_read_as_curl_sends_it(client):
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    answer = client("pretrained").post(ROUTE, content='{"load": "load.csv"}', headers=headers)
    assert "never a path" in answer.json()["detail"]


def test_connections_do_not_wait_to_fill_a_packet():
    with (
        _listen("127.0.0.1", 0) as listener,
        socket.create_connection(listener.getsockname()),
        listener.accept()[0] as connection,
    ):
        assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def begin_upload(url, size):
    """Send a request's head, and none of its body."""
    connection = socket.create_connection(("127.0.0.1", httpx.URL(url).port), timeout=20)
    connection.sendall(f"POST {ROUTE} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {size}\r\n\r\n".encode())
    return connection


def wait_until_at_work(url, requests):
    for _ in range(400):
        if f"metercast_requests_at_work {requests}.0" in httpx.get(f"{url}/metrics", trust_env=False).text:
            return
        time.sleep(0.05)
    pytest.fail(f"never {requests} at work")


def test_beyond_the_limits_a_request_is_refused_at_once(known, address, files):
    url = address(known.checkpoint, limits=Limits(upload_mb=1, requests=1))
    with begin_upload(url, 2**20 + 1) as large:
        assert large.recv(12) == b"HTTP/1.1 413"
    with httpx.Client(base_url=url, trust_env=False) as service:
        unstated = service.post(ROUTE, content=iter([b" " * 2**19] * 3))
        assert (unstated.status_code, "--max_upload_mb" in unstated.text) == (413, True)
        on_the_page = service.post("/pages/forecast", content=b" " * (2**20 + 1))
        assert on_the_page.json()["detail"].endswith("1 MB. Send fewer meters or weeks.")
        with begin_upload(url, 100):
            wait_until_at_work(url, 1)
            refused = service.post(ROUTE, json={})
            assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")
            assert service.get("/health").status_code == 200
        wait_until_at_work(url, 0)
        assert service.post(ROUTE, files=files).status_code == 200


def test_a_replaced_checkpoint_is_picked_up_and_no_request_is_dropped(metercast, fleet, client):
    first, second = (metercast.fit(fleet, "--model.lag", lag, model="Persistence").best for lag in (24, 168))
    service, files = client(shutil.copy(first, "model.ckpt")), {"load": ("load.csv", fleet.to_csv())}

    def ask(_=None):
        answer = service.post(ROUTE, files=files).raise_for_status().json()
        return answer["model"], round(answer["forecast"][0]["forecast"], 3)

    before, content = ask(), second.read_bytes()
    Path("model.ckpt").write_bytes(content[: len(content) // 2])
    assert ask() == before
    assert service.get("/health").json()["checkpoint_is_current"] is False
    with ThreadPoolExecutor(4) as pool:
        answers = pool.map(ask, range(8))
        Path("model.ckpt").write_bytes(content)
    after = ask()
    assert set(answers) <= {before, after}
    assert (before[1], after[1]) == (fleet["a"].iloc[-24], fleet["a"].iloc[-168])
    assert service.get("/health").json() == {
        "status": "ok",
        "model": after[0],
        "version": library.__version__,
        "checkpoint_is_current": True,
    }


def test_the_command_refuses_what_it_cannot_serve(metercast, monkeypatch):
    monkeypatch.delenv("METERCAST_TOKEN", raising=False)
    assert "; echo $METERCAST_TOKEN" in metercast.refuses("serve", "--host", "0.0.0.0")
    assert "Give both" in metercast.refuses("serve", "--archive", "archive")
    assert "no file load.csv" in metercast.refuses("serve", "--archive", "archive", "--data.path", "load.csv")
    assert "no checkpoint file" in metercast.refuses("serve", "--ckpt_path", "absent.ckpt")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Choose another --port" in metercast.refuses("serve", "--port", taken.getsockname()[1])
    monkeypatch.setenv("METERCAST_TOKEN", "x")
    assert "could be guessed" in metercast.refuses("serve")


@pytest.mark.exhaustive
def test_the_command_serves_until_it_is_stopped(known, files):
    command = [sys.executable, "cli.py", "serve", "--ckpt_path", known.checkpoint, "--port", "0"]
    root, environment = Path(library.__file__).parents[1], os.environ | {"METERCAST_TOKEN": TOKEN}
    with subprocess.Popen(
        command, cwd=root, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+", server.stdout.readline())[0]
            answer = httpx.post(url + ROUTE, files=files, auth=("", TOKEN), trust_env=False, timeout=60)
        finally:
            server.send_signal(signal.SIGTERM)
        assert (answer.status_code, server.wait(), server.stderr.read()) == (200, 143, "")


def test_no_weather_is_fetched_unless_the_operator_allows_it(client, files):
    answer = client("pretrained").post(ROUTE, files=files, data={"location": "Lyon, FR"})
    assert (answer.status_code, "--allow_weather" in answer.json()["detail"]) == (400, True)
