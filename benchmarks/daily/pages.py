"""How long the morning's pages take for a large fleet, beside a fleet of the demo's size.

python -m benchmarks.daily.pages [--meters 10000] [--days 90]
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from starlette.testclient import TestClient

import metercast
from benchmarks.daily.monitor_size import make_fleet
from benchmarks.daily.service import seconds
from metercast.service.app import create_app
from metercast.service.current_model import CurrentModel
from metercast.service.guards import Limits
from metercast.storage.archive import Archive

DEMO_METERS, DEMO_DAYS, REPEATS = 18, 35, 7
PAGES = ("/", "/series?name=meter 7", "/series?name=group 0&kind=total", "/meters?sort=-error", "/alerts")


def service_of(folder: Path, meters: int, days: int) -> TestClient:
    folder.mkdir()
    make_fleet(folder, meters, days)
    model = CurrentModel(lambda: metercast.load("pretrained")._predictor, None)
    given = {"path": str(folder / "load.parquet"), "cache": str(folder / "cache")}
    service = TestClient(
        create_app(model, given, Archive(folder / "archive"), None, Limits()), "http://localhost"
    )
    print(f"Scoring {meters:,} meters, once a morning: {seconds(partial(service.get, '/')):.1f} s")
    return service


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, default=10_000)
    parser.add_argument("--days", type=int, default=90)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        small = service_of(Path(folder, "small"), DEMO_METERS, DEMO_DAYS)
        large = service_of(Path(folder, "large"), options.meters, options.days)
        for page in PAGES:
            large.get(page).raise_for_status()
            turns = [
                [seconds(partial(service.get, page)) for service in (small, large)] for _ in range(REPEATS)
            ]
            few, many = 1000 * np.median(turns, axis=0)
            print(f"{page}: {many:.0f} ms, which is {many / few:.1f} times the small fleet's")


if __name__ == "__main__":
    main()
