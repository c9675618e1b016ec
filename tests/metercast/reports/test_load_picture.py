import numpy as np
import pandas as pd
import pytest

from metercast.reports.load_picture import LoadCurves, Peak, load_figure, load_picture


def curves(days, origin_day, start="2024-10-26"):
    times = pd.date_range(start, periods=24 * days, freq="h", tz="Europe/Berlin")
    load = 5 + np.sin(np.arange(len(times)) / 4)
    table = pd.DataFrame({"actual": load, "forecast": load, "low": load - 1, "high": load + 1}, times)
    return LoadCurves(table, "kW", times[24 * origin_day], Peak(times[-3], 7.0, 6.5, 8.0))


@pytest.mark.parametrize(("origin_day", "past"), [(0, []), (1, ["past forecasts"])])
def test_a_clock_change_neither_folds_the_curves_nor_hides_an_hour(origin_day, past):
    drawn = curves(3, origin_day)
    figure = load_figure(drawn)
    assert [text.get_text() for text in figure.legends[0].texts] == [
        "readings",
        *past,
        "forecast",
        "interval",
    ]
    np.testing.assert_allclose(np.diff(figure.axes[0].lines[0].get_xydata()[:, 0]), 1 / 24)
    assert [text.get_text() for text in figure.axes[0].texts] == ["peak 7.00 kW"]
    assert sum(words.startswith("Sun 27 Oct, 02:00") for _, words in load_picture(drawn, "").readout) == 2


def test_months_are_drawn_by_the_highest_value_of_each_day():
    figure = load_figure(curves(90, 0, start="2024-01-01"))
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), np.full(90, 6), atol=0.05)
