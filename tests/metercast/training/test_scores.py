import numpy as np
import pandas as pd
import pytest
from sklearn import metrics


def test_every_score_can_be_recomputed_from_the_backtest(metercast, make_fleet):
    fleet = make_fleet(1500)
    fleet.iloc[1300:1310, 0], fleet.iloc[1400:1403, 1] = np.nan, 0
    flags = ["--model.quantiles", "[0.1,0.9]", "--data.horizon", 30, "--data.holidays", "days.csv"]
    (metercast.folder / "days.csv").write_text("date\n2021-03-01\n")
    scored = metercast.evaluate(
        "test", metercast.fit(fleet, *flags, model="LinearRegression"), "--output", "b.parquet"
    )
    rows = pd.read_parquet("b.parquet").astype({"actual": float, "forecast": float})
    training, error = fleet[:1050], rows["forecast"] - rows["actual"]
    rows = rows.assign(error=error.abs(), scaled=error.abs() / rows["series"].map(training.std(ddof=0)))
    meters = [each for _, each in rows.groupby("series")]

    def by_meter(score):
        return np.mean([score(each) for each in meters])

    days = rows.groupby(["series", "origin", rows["timestamp"].dt.date]).filter(lambda day: len(day) == 24)
    days = days.groupby(["series", "origin"])[["actual", "forecast"]]
    pair = rows["actual"], rows["forecast"]
    expected = {
        "mae": metrics.mean_absolute_error(*pair),
        "rmse": metrics.root_mean_squared_error(*pair),
        "mae_scaled": rows["scaled"].mean(),
        "mse_scaled": (rows["scaled"] ** 2).mean(),
        "mape": by_meter(
            lambda m: metrics.mean_absolute_percentage_error(
                *m.query("actual != 0")[["actual", "forecast"]].T.to_numpy()
            )
        ),
        "nmae": by_meter(lambda m: m["error"].sum() / m["actual"].abs().sum()),
        "mase": by_meter(lambda m: m["error"].mean() / training[m["series"].iloc[0]].diff(24).abs().mean()),
        "cv_rmse": by_meter(
            lambda m: metrics.root_mean_squared_error(m["actual"], m["forecast"]) / m["actual"].mean()
        ),
        "bias": error.mean(),
        "peak_mae": days.max().diff(axis=1)["forecast"].abs().mean(),
        "peak_hour_mae": days.idxmax().diff(axis=1)["forecast"].abs().mean(),
        "pinball": np.mean(
            [metrics.mean_pinball_loss(rows["actual"], rows[f"q{q}"], alpha=q) for q in (0.1, 0.9)]
        ),
        "coverage": rows["actual"].between(rows["q0.1"], rows["q0.9"]).mean(),
        "windows": len(rows.groupby(["series", "origin"])),
        "points": len(rows),
        "zero_actuals": (rows["actual"] == 0).sum(),
    }
    assert scored.metrics["test"] == pytest.approx(expected, rel=1e-5)

    breakdown = scored.metrics["breakdown"]["test"]
    for name, key in (
        ("by_step", rows["timestamp"] - rows["origin"]),
        ("by_hour", rows["timestamp"].dt.hour),
    ):
        np.testing.assert_allclose(
            breakdown[name]["mae_scaled"], rows.groupby(key)["scaled"].mean(), rtol=1e-5
        )
    on_the_holiday = rows["timestamp"].dt.normalize() == "2021-03-01"
    assert breakdown["holidays"]["mae"] == pytest.approx(rows["error"][on_the_holiday].mean())
