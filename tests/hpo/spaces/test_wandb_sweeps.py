"""The real `wandb sweep` and `wandb agent`, against a stand-in server on loopback."""

import gzip
import json
import os
import re
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[3]
PROJECT = {"id": "1", "name": "loads", "entity": {"id": "1", "name": "team"}}
VALUES = {
    "model.learning_rate": 1e-05,
    "model.validate_each_epoch": True,
    "model.quantiles": [0.1, 0.5],
    "model.warmup_steps": None,
    "model.width": 8.0,
    "model.d_model": 16,
    "trainer": {"max_steps": 3, "gradient_clip_val": None},
    "model": "MLP",
}


class StandIn(BaseHTTPRequestHandler):
    def do_PUT(self):
        self.read()
        self.reply({})

    def do_POST(self):
        request = json.loads(self.read())
        if self.path.endswith("file_stream"):
            for name, chunk in request.get("files", {}).items():
                if name == "wandb-summary.json":
                    self.server.summary = json.loads(chunk["content"][-1])
            return self.reply({"exitcode": None, "limits": {}})
        operation = re.search(r"(?:query|mutation)\s+(\w+)", request["query"])[1]
        return self.reply({"data": self.answer(operation, request.get("variables") or {})})

    def answer(self, operation, variables):
        server = self.server
        if "Viewer" in operation:
            return {"viewer": {"id": "1", "entity": "team", "username": "team", "teams": {"edges": []}}}
        if operation == "UpsertSweep":
            server.sweep = variables["config"]
            return {
                "upsertSweep": {"sweep": {"name": "sw1", "project": PROJECT}, "configValidationWarnings": []}
            }
        if operation == "SweepWithRuns":
            sweep = {
                "id": "1",
                "name": "sw1",
                "state": "RUNNING",
                "config": server.sweep,
                "runs": {"edges": []},
            }
            return {"project": {"sweep": sweep}}
        if operation == "CreateAgent":
            return {"createAgent": {"agent": {"id": "agent1"}}}
        if operation == "Heartbeat":
            args = {name: {"value": value} for name, value in VALUES.items()}
            run = {
                "type": "run",
                "run_id": "run1",
                "program": yaml.safe_load(server.sweep)["program"],
                "args": args,
            }
            commands, server.started = [] if server.started else [run], True
            return {"agentHeartbeat": {"agent": {"id": "agent1"}, "commands": json.dumps(commands)}}
        if operation == "UpsertBucket":
            server.runs.append(variables)
            return {
                "upsertBucket": {"bucket": {"id": "1", "name": "run1", "project": PROJECT}, "inserted": True}
            }
        if operation == "CreateRunFiles":
            url = f"http://127.0.0.1:{server.server_port}/upload"
            files = [{"name": name, "uploadUrl": url} for name in variables["files"]]
            return {"createRunFiles": {"runID": "run1", "uploadHeaders": [], "files": files}}
        return {}

    def read(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body

    def reply(self, content):
        body = json.dumps(content).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), StandIn) as server:
        server.started, server.runs = False, []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
        monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        yield server
        server.shutdown()


def wandb(*args):
    finished = subprocess.run(["wandb", *args], capture_output=True, text=True, timeout=200)
    assert finished.returncode == 0, finished.stderr
    return finished.stderr


def test_an_agent_runs_a_shipped_sweep(metercast, server):
    Path("cli.py").symlink_to(ROOT / "cli.py")
    wandb("sweep", "--entity", "team", "--project", "loads", ROOT / "sweeps/strategies.yaml")
    log = wandb("agent", "--count", "1", "team/loads/sw1")

    run = Path("runs/sweep-sw1/run1")
    assert (run / "metrics.json").exists(), log
    metrics, config = (
        json.loads((run / "metrics.json").read_text()),
        yaml.safe_load((run / "config.yaml").read_text()),
    )
    assert "test" not in metrics
    assert metrics["sweep"] == {"id": "sw1", "run": "run1", "parameters": VALUES}
    assert config["trainer"] == VALUES["trainer"]
    for name in ("learning_rate", "validate_each_epoch", "quantiles", "warmup_steps", "width"):
        assert config["model"]["init_args"][name] == VALUES[f"model.{name}"]

    assert (
        server.summary[yaml.safe_load(server.sweep)["metric"]["name"]] == metrics["validation"]["mae_scaled"]
    )
    assert not [name for name in server.summary if name.startswith("test")]
    assert server.runs[0]["sweep"] == "sw1"
    logged = json.loads([each["config"] for each in server.runs if each.get("config")][-1])
    assert {name: logged[name]["value"] for name in VALUES} == VALUES
    assert logged["data.horizon"]["value"] == 24
