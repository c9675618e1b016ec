import pytest

import metercast as library
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.explaining.precedents import PastDays
from metercast.explaining.subject import Subject
from metercast.forecasting.request import ForecastRequest


@pytest.mark.parametrize(("version", "is_a_workday"), [(2, True), (3, False)])
def test_like_days_follow_the_models_own_calendar(metercast, make_fleet, version, is_a_workday):
    """Sweden rests on Midsummer Eve, which the earlier calendars did not know."""
    settings = {"country": "SE", "calendar_version": version, "stride": 97, "config": {"report": False}}
    predictor = library.load(library.fit(make_fleet(24 * 175), model="Persistence", **settings))._predictor
    request = ForecastRequest(predictor.settings_for({}), ForecastTime(day="2021-06-25"))
    days = PastDays.of(Subject.of(predictor.prepare(request, predictor.read(request)), "a")).facts
    assert days.loc["2021-06-18", "is_alike"] == is_a_workday
