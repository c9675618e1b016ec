"""Numbers and names in the table of meters and in the list of holidays."""

import pytest

from metercast.datamodules.errors import InputError
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.questions import Question
from metercast.datamodules.readers.side_files.holiday_file import read_holidays
from metercast.datamodules.readers.side_files.meters_file import read_meters


@pytest.fixture
def meters(tmp_path):
    def read(text, decimal=None):
        (tmp_path / "meters.csv").write_text(text, encoding="utf-8")
        return read_meters(str(tmp_path / "meters.csv"), Conventions(decimal=decimal), ("a", "b"))

    return read


def customers(*cells):
    return "meter,like,annual_kwh\n" + "".join(f'new{at},a,"{cell}"\n' for at, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["52,000"], [52_000]),
        (["3.500", "876.543"], [3500, 876_543]),
        (["250,000"], [250_000]),
        (["5.2E+04", "n/a"], [52_000, None]),
        (["52 000", "1,250,000", "3500"], [52_000, 1_250_000, 3500]),
        (["876,543", "1234,5"], [876.543, 1234.5]),
        (["876,543", "1,234.5", ""], [876_543, 1234.5, None]),
    ],
)
def test_annual_energy_with_a_thousands_mark(meters, cells, expected):
    assert [proxy.annual_kwh for proxy in meters(customers(*cells)).likes.values()] == expected


def test_an_amount_that_can_be_read_in_two_ways_is_a_question(meters):
    with pytest.raises(Question, match="line 2") as asked:
        meters(customers("876,543"))
    answers = [meters(customers("876,543"), **candidate.answer) for candidate in asked.value.candidates]
    assert [answer.likes["new0"].annual_kwh for answer in answers] == [876_543, 876.543]


def test_limits_of_meters_and_groups_and_coordinates(meters):
    table = meters("meter,group,limit,lat,lon,station\na,g,4.125,45.76,-4.84,\nb,g,,1,2,north\n,g,7.5,,,\n")
    assert table.limits == {"a": 4.125, "g": 7.5}
    assert table.coordinates == {"a": (45.76, -4.84)}
    with pytest.raises(InputError, match=r"line 2: '145\.7' is no lat from -90 to 90"):
        meters("meter,lat,lon\na,145.7,4\n")


def test_own_holidays_have_names_without_their_year(tmp_path):
    rows = "date,day,name\n2022-08-01,Monday,Shutdown 2022\n2023-07-31,Monday,Shutdown 2023\n2023-09-01,,\n"
    (tmp_path / "days.csv").write_text(rows)
    assert list(read_holidays(str(tmp_path / "days.csv"), Conventions()).values()) == [
        "Shutdown",
        "Shutdown",
        "",
    ]
