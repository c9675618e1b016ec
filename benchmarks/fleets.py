"""The three benchmark fleets, and the commands that benchmarks run on them."""

import io
import json
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from metercast import main as cli

ROOT = Path(__file__).parents[1]
FLEETS = {
    "gefcom2012": "Load_history.csv",
    "cambridge-estates": "buildings_2017_2019.parquet",
    "sgsc-households": "homes_hourly.parquet",
}


def fleet_flags(data: Path, fleet: str) -> list[str]:
    return [
        f"--config={ROOT / 'configs' / fleet / 'global.yaml'}",
        f"--data.path={data / fleet / FLEETS[fleet]}",
    ]


def run(*command: object) -> float:
    """The seconds that it took. Its messages are shown only if it fails."""
    started = time.perf_counter()
    finished = subprocess.run([str(each) for each in command], capture_output=True, text=True, cwd=ROOT)
    if finished.returncode:
        sys.exit(finished.stderr[-4000:])
    return time.perf_counter() - started


def command(*args: object) -> None:
    """Run a command of metercast in this process, as starting one takes longer than a short training."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as messages:
        code = cli.main([str(arg) for arg in args])
    if code:
        sys.exit(messages.getvalue()[-4000:])


def run_metercast(*args: object) -> tuple[dict[str, Any], float]:
    """The metrics.json of a command in its own process, and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        seconds = run(sys.executable, ROOT / "cli.py", *args, "--trainer.default_root_dir", folder)
        return json.loads(Path(folder, "metrics.json").read_text()), seconds
