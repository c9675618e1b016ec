import sys

import numpy as np
import pandas as pd
import pytest
import torch

from metercast.datamodules.errors import InputError
from metercast.lightning_modules.models.chronos import _load

BOLT = "amazon/chronos-bolt-tiny"


def test_chronos_2_reads_covariates_and_keeps_its_weights_out_of_the_checkpoint(
    metercast, fleet, tiny_chronos
):
    frame = fleet.assign(known=np.arange(1000) % 13)
    flags = ["--model.name", tiny_chronos, "--data.future_covariates", "known", "--data.stride", 50]
    run = metercast.fit(frame, *flags, model="Chronos")
    assert {name.split(".")[0] for name in run.weights} == {"ready", "calibration"}
    assert run.metrics["labels"] == ["pretrained", "weather known"]
    origin = ["--origin", frame.index[900]]
    frame.iloc[900:, 3] *= -1
    assert not metercast.predict(run, *origin).equals(metercast.predict(run, *origin, data=frame))


def test_chronos_3_forecasts_each_window_by_itself(metercast, fleet, tmp_path):
    chronos = pytest.importorskip("chronos")
    settings = dict.fromkeys(["input_patch_size", "input_patch_stride", "output_patch_size"], 16)
    settings |= {
        "context_length": 512,
        "max_output_patches": 4,
        "quantiles": [level / 10 for level in range(1, 10)],
    }
    config = chronos.Chronos3Config(
        d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2, chronos_config=settings
    )
    torch.manual_seed(0)
    network = chronos.Chronos3Model(config)
    for weight in network.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    network.save_pretrained(tmp_path / "third")
    flags = ["--model.name", tmp_path / "third", "--data.future_covariates", "known", "--data.stride", 50]
    run = metercast.fit(fleet.assign(known=np.arange(1000) % 13), *flags, model="Chronos")
    alone = metercast.evaluate("test", run, "--data.batch_size", 1, "--data.series", "a", "--output", "a.csv")
    metercast.evaluate("test", run, "--output", "all.csv")
    together = pd.read_csv("all.csv").query("series == 'a'")["forecast"]
    assert alone.metrics["test"]["points"] == len(together)
    np.testing.assert_allclose(pd.read_csv("a.csv")["forecast"], together, rtol=1e-4)


def test_a_real_bolt_beats_persistence_and_gives_the_librarys_forecast(metercast, fleet):
    try:
        pipeline = _load(BOLT, None)
    except InputError as error:
        pytest.skip(str(error))
    flags = ["--data.lookback", 336, "--data.stride", 11]
    fleet = fleet.assign(
        **{name: fleet[name] - 10**size * (fleet.index.day_of_week < 5) for size, name in enumerate("abc")}
    )
    run = metercast.fit(fleet, *flags, "--model.name", BOLT, model="Chronos")
    assert (
        run.metrics["test"]["mae_scaled"]
        < metercast.fit(fleet, *flags, model="Persistence").metrics["test"]["mae_scaled"]
    )
    direct, _ = pipeline.predict_quantiles(torch.tensor(fleet[-336:].to_numpy().T), 24, [0.5])
    np.testing.assert_allclose(metercast.predict(run)["forecast"], direct.flatten(), rtol=1e-4)
    covariate = ["--data.path", metercast.save(fleet), "--data.past_covariates", "c"]
    assert "reads no covariates" in metercast.refuses(
        "fit", *covariate, "--model", "Chronos", "--model.name", BOLT
    )


def test_a_missing_extra_or_model_is_named(metercast, fleet, monkeypatch, tmp_path, tiny_chronos):
    flags = ["fit", "--data.path", metercast.save(fleet), "--model", "Chronos", "--model.name", tmp_path]
    assert "Check --model.name" in metercast.refuses(*flags)
    monkeypatch.setitem(sys.modules, "chronos", None)
    assert 'pip install ".[chronos]"' in metercast.refuses(*flags)
