import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping

from metercast import InputError, compare, fit, load, predict, read


def long_form(fleet):
    return (
        fleet.melt(var_name="unique_id", value_name="y", ignore_index=False).rename_axis("ds").reset_index()
    )


@pytest.mark.parametrize(
    "form",
    [
        lambda fleet: fleet,
        lambda fleet: fleet.reset_index().astype(str),
        lambda fleet: fleet.to_period().astype(object),
        lambda fleet: fleet.rename(columns=int).astype("Float64"),
        long_form,
        lambda fleet: long_form(fleet).set_index(["unique_id", "ds"])["y"],
        lambda fleet: long_form(fleet).astype({"unique_id": "category"}).sample(frac=1, random_state=0),
    ],
)
def test_a_dataframe_is_read_in_any_layout(make_fleet, form):
    fleet = make_fleet(meters="78")
    readings = read(form(fleet), timezone="Europe/Oslo", unit="kW")
    wide = readings.pivot(index="timestamp", columns="series", values="load")
    np.testing.assert_array_equal(wide[["7", "8"]], fleet.to_numpy(np.float32))
    assert wide.index[0].isoformat() == readings.attrs["start"] == "2021-01-04T00:00:00+01:00"


def test_fit_and_predict_give_what_the_commands_give(metercast, make_fleet):
    fleet = make_fleet(1024)
    weather = pd.DataFrame({"temp": np.arange(1024) % 17}, fleet.index)
    run = fit(
        long_form(fleet[:1000]),
        config={"model": "LinearRegression", "data": {"lookback": 48}},
        covariates=[weather[:1000]],
        holidays=["2021-01-06"],
        series=["a", "b"],
    )
    forecast = predict(run, fleet[900:1000], covariates=[weather[1000:]])
    assert forecast["timestamp"].iloc[0] == fleet.index[1000]

    metercast.ok("fit", "--config", run.folder / "config.yaml", "--trainer.default_root_dir", "again")
    flags = ["--data.covariates", metercast.save(weather), "--output", "forecast.csv"]
    metercast.ok("predict", "--ckpt_path", "again/checkpoints/best.ckpt", *flags)
    np.testing.assert_allclose(pd.read_csv("forecast.csv")["forecast"], forecast["forecast"], rtol=1e-6)
    assert run.metrics["test"]["mae_scaled"] < 0.5


def test_mistakes_raise_and_leave_nothing(metercast, fleet):
    faulty = fleet.astype(object)
    faulty.iloc[4, 1] = "oops"
    with pytest.raises(InputError, match=r"^data, row 5: 'oops' in column 'b'"):
        read(faulty)
    with pytest.raises(InputError, match="Did you mean horizon"):
        fit(fleet, folder="run", horizn=3)
    assert not Path("run").exists()


def test_the_training_period_does_not_cut_a_newer_dataframe(metercast, fleet):
    run = fit(fleet, model="Persistence", end=fleet.index[900])
    assert predict(run, fleet[:990])["origin"][0] == fleet.index[990]


def test_the_example_chooses_a_model_and_forecasts(metercast):
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "notebook.py"))
    assert names["model"].name == "LinearRegression"
    assert len(names["forecast"]) == 24 * len(names["model"].meters)
    assert Path("comparison/report.html").exists()


def test_a_refitted_run_forecasts_with_its_final_model(metercast, fleet):
    run = fit(fleet, model="LinearRegression", lookback=24, refit=True, config={"report": False})
    assert load(run.folder).checkpoint.name == "final.ckpt"
    assert predict(run).equals(load(run).predict())
    assert not predict(run).equals(predict(run.checkpoint))
    assert predict(run, day="2021-02-10")["timestamp"].iloc[0] == pd.Timestamp("2021-02-10")
    with pytest.raises(InputError, match="no checkpoint file"):
        load("absent")
    with pytest.raises(InputError, match="Did you mean mae"):
        compare(run, metric="mape")


def test_fit_takes_callbacks_as_objects(metercast, fleet):
    stopping = EarlyStopping("validation/mae", min_delta=1e6, patience=1)
    config = {"trainer": {"max_steps": 20, "callbacks": [stopping]}, "report": False}
    run = fit(fleet, model="ProfileMLP", lookback=48, config=config)
    assert torch.load(run.checkpoint)["global_step"] < 10
    assert "callbacks:" not in (run.folder / "config.yaml").read_text()


UNGUARDED = """
import metercast
config = {"trainer": {"devices": 2, "accelerator": "cpu"}, "report": False}
run = metercast.fit(metercast.read("demo", start="2024-11-01"), model="Persistence", config=config)
print(run.metrics["test"]["points"] > 0)
try:
    metercast.fit("demo", horizon=9000, config=config)
except metercast.InputError as error:
    print(error)
"""


@pytest.mark.exhaustive
def test_a_script_without_a_main_guard_uses_two_devices_in_silence(metercast):
    Path("script.py").write_text(UNGUARDED)
    result = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=300)
    assert re.fullmatch(r"True\nA network is trained for up to.*`horizon`.*\n", result.stdout), result.stderr
    assert result.stderr == ""
