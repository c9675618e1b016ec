import numpy as np
import pandas as pd
import pytest
import torch

from metercast.datamodules.batch import InputSpec
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.preparation import defaults
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_training


@pytest.fixture
def open_data(tmp_path):
    def open_frame(frame, **settings):
        frame.to_parquet(tmp_path / "load.parquet")
        settings = DataSettings(path=str(tmp_path / "load.parquet"), **settings)
        return open_for_training(read_panel(settings), settings, InputSpec(batch_size=16))

    return open_frame


@pytest.fixture
def gappy(fleet):
    fleet.iloc[300:400, 0] = fleet.iloc[830:900, 1] = fleet.iloc[:750, 2] = np.nan
    return fleet


def test_scalers_see_only_the_training_part(open_data, gappy):
    scaler = open_data(gappy).preparation.scaler
    np.testing.assert_allclose(scaler.mean, gappy[:700].mean(), rtol=1e-6)
    np.testing.assert_allclose(scaler.deviation, gappy[:700].std(ddof=0), rtol=1e-6)


@pytest.mark.parametrize("strategy", ["global", "local", "multivariate"])
@pytest.mark.parametrize(("stride", "within"), [(1, False), (5, False), (1, True)])
def test_every_window_is_scored_exactly_once(open_data, gappy, strategy, stride, within):
    data = open_data(gappy, strategy=strategy, lookback=30, stride=stride, lookback_within_part=within)
    scored = [
        (int(indexed.rows[window, channel]), int(indexed.origins[window]))
        for indexed in data.scoring_loader("test")
        for window, channel in indexed.batch.target_mask.any(dim=-1).nonzero()
    ]
    origins = range(830 if within else 800, 1000 - 24 + 1, stride)
    observed = gappy.notna().to_numpy()
    assert sorted(scored) == [
        (row, at) for row in range(3) for at in origins if observed[at : at + 24, row].any()
    ]


def test_training_windows_stay_inside_the_training_part(open_data, gappy):
    (windows,) = open_data(gappy, lookback=30).training_windows
    rows, origins, _ = windows.locate(np.arange(len(windows)))
    assert origins[rows[:, 0] == 1].tolist() == list(range(30, 700 - 24 + 1))
    assert origins[rows[:, 0] == 0].tolist() == [*range(30, 300), *range(401, 677)]
    assert rows.max() == 1


def test_a_batch_equals_plain_slices(open_data, gappy):
    random = np.random.default_rng(0)
    frame = gappy[["a", "b"]].assign(known=random.normal(5, 2, 1000), late=random.normal(size=1000))
    data = open_data(
        frame, lookback=30, future_covariates=["known"], past_covariates=["late"], calendar_features=9
    )
    indexed = data.training_windows[0].cut(np.array([260]))
    batch, origin = indexed.batch, int(indexed.origins)
    scaled = (frame - frame[:700].mean()) / frame[:700].std(ddof=0)
    past, future = scaled[origin - 30 : origin], scaled[origin : origin + 24]
    assert origin == 290
    np.testing.assert_allclose(batch.past_load[0, 0], past["a"], atol=1e-5)
    np.testing.assert_allclose(batch.target[0, 0], future["a"].fillna(0), atol=1e-5)
    assert batch.target_mask[0, 0].tolist() == [True] * 10 + [False] * 14
    np.testing.assert_allclose(batch.past_covariates[0, :, 9:], past[["known", "late"]], atol=1e-5)
    np.testing.assert_allclose(batch.future_covariates[0, :, 9:], future[["known"]], atol=1e-5)
    assert batch.week_slot[0].tolist() == [step % 168 for step in range(260, 314)]


@pytest.mark.parametrize("strategy", ["global", "multivariate"])
def test_a_meters_own_covariate_reaches_its_windows(open_data, fleet, strategy):
    long = fleet.assign(b=fleet["b"][::-1].to_numpy()).melt(
        var_name="meter", value_name="load", ignore_index=False
    )
    data = open_data(long.assign(copy=long["load"]), future_covariates=["copy"], strategy=strategy)
    for indexed in data.scoring_loader("test"):
        covariates = indexed.batch.future_covariates
        assert covariates.shape[-1] == data.dimensions(0).future_features
        torch.testing.assert_close(
            covariates[..., 11:].transpose(1, 2), indexed.batch.target, atol=1e-5, rtol=0
        )


@pytest.mark.parametrize(
    ("steps", "freq", "expected"),
    [(2000, "h", (336, 24)), (400, "h", (120, 24)), (5000, "15min", (1344, 96)), (400, "D", (28, 1))],
)
def test_windows_are_chosen_from_the_data(open_data, make_fleet, steps, freq, expected):
    data = open_data(make_fleet(steps, freq=freq))
    assert (data.lookback, data.horizon) == expected


def test_many_test_points_get_a_stride(open_data, fleet, monkeypatch):
    monkeypatch.setattr(defaults, "MOST_TEST_POINTS", 3 * 177 * 24)
    assert open_data(fleet).settings.stride == 1
    assert open_data(pd.concat([fleet, fleet.add_suffix("2")], axis=1)).settings.stride == 5


def test_memory_does_not_follow_the_windows(open_data, make_fleet):
    def bytes_held(thing, seen):
        if id(thing) in seen:
            return 0
        seen.add(id(thing))
        if isinstance(thing, np.ndarray | torch.Tensor):
            return thing.nbytes
        parts = thing if isinstance(thing, list | tuple) else getattr(thing, "__dict__", {}).values()
        return sum(bytes_held(part, seen) for part in parts)

    frame = make_fleet(20_000, meters="abcdefgh")
    data = open_data(frame, lookback=1000, horizon=500)
    held = bytes_held([data, data.train_dataloader(), data.scoring_loader("test")], set())
    assert frame.size * 4 < held < 6 * frame.size * 4
