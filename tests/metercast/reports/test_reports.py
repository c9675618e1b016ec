import base64
import html
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

NAMES = ["<script>alert(1)</script>", "=SUM(A1)", "hall $x^$"]
MEASURE = """<iframe src="{page}" style="width:{width}px;border:0" onload="
const page = this.contentDocument;
document.body.append('RESULT ' + [
  page.documentElement.scrollWidth <= {width}, page.scripts.length, page.images.length,
  [...page.images].filter(image => image.naturalWidth > 0).length])"></iframe>"""


def pictures(page):
    return [base64.b64decode(each).decode() for each in re.findall(r'svg\+xml;base64,([^"]+)', page)]


def test_awkward_names_stay_text_everywhere_and_the_pages_work_in_a_browser(
    metercast, make_fleet, read_wandb
):
    data = metercast.save(
        make_fleet(meters=NAMES).melt(var_name="meter", value_name="load", ignore_index=False)
    )
    run = metercast.fit(data, "--report", "true", "--wandb", "offline", "--model.quantiles", "[0.1,0.9]")
    metercast.ok("compare", run.folder, metercast.fit(data, model="Persistence").folder, "--output", "out")
    pages = [run.folder / "report.html", Path("out/report.html").resolve()]
    assert html.escape(NAMES[0]) in pages[0].read_text()
    labels = {
        text for svg in pictures(pages[1].read_text()) for text in ElementTree.fromstring(svg).itertext()
    }
    assert set(NAMES) <= labels

    assert pd.read_csv(run.folder / "per_series.csv")["series"].tolist() == [NAMES[0], "'=SUM(A1)", NAMES[2]]
    metercast.ok("inspect", "--data.path", data, "--output", "tidy.csv")
    assert "\n'=SUM(A1)," in Path("tidy.csv").read_text()
    metercast.ok(
        "predict",
        "--ckpt_path",
        run.best,
        "--data.path",
        "tidy.csv",
        "--output",
        "f.parquet",
        "--plot",
        "f.svg",
    )
    assert set(pd.read_parquet("f.parquet")["series"]) == set(NAMES)

    logged = read_wandb(run.folder)
    assert (logged.history["test/per_series.nrows"], logged.history["test/forecasts.count"]) == (3, 2)
    (model,) = (each for each in logged.artifacts if each.type == "model")
    assert [entry.path for entry in model.manifest.contents] == ["best.ckpt"]
    assert run.metrics["cost"]["estimated_co2_kg"] == pytest.approx(
        0.475 * run.metrics["cost"]["estimated_energy_kwh"]
    )

    if not (browser := shutil.which("chromium")):
        pytest.skip("all but the browser passed, as chromium is not installed")
    Path("frames.html").write_text(
        "".join(MEASURE.format(page=page.as_uri(), width=width) for page in pages for width in (375, 1280))
    )
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-first-run",
        "--disable-quic",
    ]
    # Chromium's sandbox does not start as root.
    flags = [
        "--headless",
        "--disable-gpu",
        "--allow-file-access-from-files",
        f"--user-data-dir={Path('profile').resolve()}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    shown = subprocess.run(
        [browser, *flags, *quiet, "--dump-dom", Path("frames.html").resolve().as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    results = re.findall(r"RESULT (\w+),(\d+),(\d+),(\d+)", shown.stdout)
    assert len(results) == 4, shown.stderr
    for fits, scripts, images, drawn in results:
        assert (fits, scripts, drawn) == ("true", "0", images)
        assert int(images) >= 4


def test_reports_on_five_thousand_meters_stay_small(metercast):
    times = pd.date_range("2021-01-04", periods=120, freq="D", name="time")
    fleet = pd.DataFrame(np.random.default_rng(0).random((120, 5000)), times).add_prefix("meter ")
    fleet.stack().rename_axis(["time", "meter"]).rename("load").reset_index().to_parquet("fleet.parquet")
    runs = [
        metercast.fit("fleet.parquet", "--report", lag == 1, "--model.lag", lag, model="Persistence")
        for lag in (1, 7)
    ]
    metercast.ok("compare", *(run.folder for run in runs), "--output", "out")
    for page in (runs[0].folder / "report.html", Path("out/report.html")):
        assert 10**4 < page.stat().st_size < 10**6
