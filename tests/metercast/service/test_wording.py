import pytest

from metercast.datamodules.messages import Message
from metercast.service.wording import on_page


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("It has no unit. Add {data.unit:kW}.", "It has no unit. Add “Unit: kW”."),
        ("It has no unit. Add {data.unit}, or run {command.inspect}.", "It has no unit. Add “Unit”."),
        ("It is slow. Add {data.cache:off}. Then check {data.unit}.", "It is slow. Then check “Unit”."),
        ("The file is shorter than {data.lookback}.", "The file is shorter than the lookback."),
    ],
)
def test_a_page_names_its_fields_and_no_remedy_that_it_lacks(template, expected):
    assert on_page(Message(template), fields={"unit"}) == expected
