"""What a request costs beside the bare Predictor, and how the service bears many clients.

python -m benchmarks.daily.service [--ckpt_path CKPT] [--clients 16] [--seconds 300]
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx2 as httpx
import numpy as np

import metercast
from benchmarks.fleets import ROOT
from metercast.forecasting.request import ForecastRequest

REPEATS, SAMPLES = 30, 10


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def compare_with_the_predictor(checkpoint: str, export: Path, ask: Callable[[], object]) -> None:
    """Take turns, so that both meet the same machine."""
    predictor = metercast.load(checkpoint)._predictor
    request = ForecastRequest(predictor.settings_for({"path": str(export)}))
    panel = predictor.read(request)
    kinds = {
        "a request": ask,
        "the Predictor, from the file": lambda: predictor.forecast(request).table,
        "the Predictor, from memory": lambda: predictor.forecast(request, panel).table,
    }
    medians = np.median([list(map(seconds, kinds.values())) for _ in range(REPEATS)], axis=0)
    for kind, median in zip(kinds, medians, strict=True):
        print(f"{kind}: {1000 * median:.0f} ms, of which a request is {medians[0] / median:.2f} times")


def put_under_load(
    service: httpx.Client, ask: Callable[[], httpx.Response], clients: int, duration: float
) -> None:
    end, expected = time.monotonic() + duration, ask().content

    def keep_asking(_: int) -> Counter[str]:
        answers = Counter[str]()
        while time.monotonic() < end:
            try:
                answer = ask()
                answers["right" if answer.content == expected else f"wrong ({answer.status_code})"] += 1
            except httpx.HTTPError as error:
                answers[type(error).__name__] += 1
        return answers

    with ThreadPoolExecutor(clients) as pool:
        counts, memory = pool.map(keep_asking, range(clients)), []
        for _ in range(SAMPLES):
            time.sleep(duration / SAMPLES)
            resident = re.findall(r"(?m)^process_resident_memory_bytes (\S+)", service.get("/metrics").text)
            memory.append(round(float(resident[0]) / 2**20))
    print(f"Answers to {clients} clients in {duration:.0f} s: {dict(sum(counts, Counter()))}")
    print(f"The service's memory in MB, after each tenth of that time: {memory}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ckpt_path", default="pretrained", help="Of the demo fleet.")
    parser.add_argument("--clients", type=int, default=16)
    parser.add_argument("--seconds", type=float, default=300)
    options = parser.parse_args()
    command = [sys.executable, str(ROOT / "cli.py"), "serve", "--ckpt_path", options.ckpt_path, "--port", "0"]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
    ):
        try:
            assert server.stdout
            export, (url,) = Path(folder, "load.csv"), re.findall(r"http://\S+", server.stdout.readline())
            readings = metercast.read("demo", start="2024-11-01")
            readings.pivot(index="timestamp", columns="series", values="load").to_csv(export)
            service = httpx.Client(base_url=url, timeout=120, trust_env=False)
            files = {"load": (export.name, export.read_bytes())}

            def ask() -> httpx.Response:
                return service.post("/v1/forecast", files=files)

            ask().raise_for_status()
            compare_with_the_predictor(options.ckpt_path, export, ask)
            put_under_load(service, ask, options.clients, options.seconds)
        finally:
            server.terminate()


if __name__ == "__main__":
    main()
