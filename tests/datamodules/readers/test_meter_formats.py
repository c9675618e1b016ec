import re

import numpy as np
import pytest

from metercast.datamodules.readers.formats import green_button

MIDNIGHT = 1_615_705_200 - 2 * 3600
"""2021-03-14 00:00 in New York, a day of 23 hours."""


def entry(kind, body="", title="", **links):
    tags = "".join(f'<link rel="{rel.rstrip("_")}" href="{href}"/>' for rel, href in links.items())
    return f"<entry>{tags}<title>{title}</title><content><e:{kind}>{body}</e:{kind}></content></entry>\n"


def stream(point, number, values, uom=72, flow=1, power=0, seconds=3600):
    address = f"UsagePoint/{point}/MeterReading/{number}"
    readings = "".join(
        f"\n<e:IntervalReading><e:cost>9</e:cost><e:timePeriod><e:duration>{seconds}</e:duration><e:start>"
        f"{MIDNIGHT + seconds * step}</e:start></e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
        for step, value in enumerate(values)
    )
    fields = {"flowDirection": flow, "powerOfTenMultiplier": power, "uom": uom}
    kind = "".join(f"<e:{name}>{value}</e:{name}>" for name, value in fields.items())
    return [
        entry("IntervalBlock", readings, up=f"{address}/IntervalBlock"),
        entry("MeterReading", self=address, related=f"ReadingType/{point}{number}"),
        entry("ReadingType", kind, self=f"ReadingType/{point}{number}"),
    ]


def feed(*streams):
    """Entries of a kind stand together, so that only the links tell which belong to each other."""
    points = [
        entry("UsagePoint", title=title, self=f"UsagePoint/{n}")
        for n, title in enumerate(["Home", "Shop", "Gas"], 1)
    ]
    zone = entry("LocalTimeParameters", "<e:dstOffset>3600</e:dstOffset><e:tzOffset>-18000</e:tzOffset>")
    entries = [each for kind in zip(*streams, strict=True) for each in kind]
    start = '<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">'
    return "".join([start, *entries, *points, zone, "</feed>"])


def test_green_button_with_several_meters_and_streams(read):
    panel = read(
        feed(
            stream(1, 1, [1, 2, 3]),
            stream(1, 2, [7, 7, 7], flow=19),
            stream(1, 3, [600, 600], seconds=86_400),
            stream(2, 1, [4, 5, 6], power=3),
            stream(3, 1, [8, 8, 8], uom=169),
        )
    )
    assert (panel.series, panel.unit, panel.load.tolist()) == (
        ("Home", "Shop"),
        "Wh",
        [[1, 2, 3], [4000, 5000, 6000]],
    )
    assert panel.grid.label(2) == "2021-03-14T03:00:00-04:00"
    assert "Left out 5 readings" in str(panel.notes[0])
    assert "left out export" in str(panel.notes[2])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (feed(stream(1, 1, [1, "oops"])), "line 3: 'oops' is not a reading's value"),
        (feed(stream(1, 1, [1, 2]))[:-300], "is not valid XML"),
        (feed(stream(1, 1, [1, 2], uom=169)), "without Green Button interval readings of electricity"),
        (feed(stream(1, 1, [1, 2], flow=19)), "--data.channels"),
        (
            feed(stream(1, 1, [1, 2, 3])).replace(str(MIDNIGHT), "0"),
            "line 2: '1969-12-31 19:00:00-05:00' lies far",
        ),
        ('<!DOCTYPE feed [<!ENTITY a "b">]><feed>&a;</feed>', "line 1: '<!DOCTYPE feed'"),
        ("<a>" * 200, "over 100 elements deep"),
        ("<html><body>Please log in</body></html>", "without Green Button"),
    ],
)
def test_bad_xml_is_refused(refusal, content, expected):
    assert expected in refusal(content)


def test_green_button_asks_for_a_zone_that_it_does_not_name(read, answers):
    content = feed(stream(1, 1, [1, 2, 3])).replace("tzOffset", "other")
    starts = [panel.grid.label(0) for panel in answers(content).values()]
    assert starts == ["2021-03-14T00:00:00-05:00", "2021-03-14T05:00:00+00:00"]


@pytest.mark.parametrize(
    ("offset", "rule", "zone"), [(3600, "3E0E2000", "Europe/Berlin"), (36000, "A40E2000", "Australia/Sydney")]
)
def test_green_button_keeps_summer_time_outside_america(read, offset, rule, zone):
    content = feed(stream(1, 1, [1, 2, 3])).replace(
        "-18000</e:tzOffset>", f"{offset}</e:tzOffset><e:dstStartRule>{rule}</e:dstStartRule>"
    )
    assert read(content).grid.timezone == zone


def test_green_buttons_projected_values_and_its_sum_of_both_directions_are_no_readings(read):
    projected = "<e:ReadingQuality><e:quality>12</e:quality></e:ReadingQuality><e:value>4<"
    content = feed(stream(1, 1, [1, 2, 3, 4]), stream(1, 2, [9, 9, 9, 9], flow=20)).replace(
        "<e:value>4<", projected
    )
    assert read(content).load.tolist() == [[1, 2, 3]]


def test_green_button_readings_may_have_only_the_interval_length(read):
    content = re.sub("<e:timePeriod>.*?</e:timePeriod>", "", feed(stream(1, 1, [1, 2, 3])))
    content = content.replace("<e:uom>", "<e:intervalLength>900</e:intervalLength><e:uom>")
    panel = read(
        content.replace(
            "<e:IntervalBlock>", f"<e:IntervalBlock><e:interval><e:start>{MIDNIGHT}</e:start></e:interval>"
        )
    )
    assert (panel.grid.label(1), panel.load.tolist()) == ("2021-03-14T00:15:00-05:00", [[1, 2, 3]])


def test_xml_has_a_limit(refusal, monkeypatch):
    monkeypatch.setattr(green_button, "MOST_XML_BYTES", 100)
    assert "above the limit" in refusal(feed(stream(1, 1, [1, 2])))


def channel(meter, suffix, unit="kWh", minutes=30):
    return f"200,{meter},E1E2B1,1,{suffix},N1,007,{unit},{minutes},"


def day(number, value, count=48, quality="A", updated="20210301000000"):
    return f"300,202101{number},{f'{value},' * count}{quality},,,{updated},"


def nem12(*records):
    return "\r\n".join(["100,NEM12,202103010000,FROM,TO", *records, "900"])


def test_nem12_adds_up_what_is_drawn_and_keeps_the_latest_revision(read):
    content = nem12(
        *(channel("A", "B1"), day(13, 50), channel("A", "Q1", "kVArh"), day(13, 60)),
        *(
            channel("A", "E1"),
            day(13, 1, updated="20210302000000"),
            day(13, 9),
            day(14, 1),
            "500,O,S01,2021,",
        ),
        *(channel("A", "E2", "WH"), day(13, 500), day(14, 500)),
        *(channel("007", "E1"), day(13, 2, quality="V"), "400,1,40,A,,", "400,41,48,N,,"),
        *(channel("007", "E1", minutes=5), day(14, 0.5, 288), day(15, 0, 288, "N")),
    )
    for text in (content, content.replace(",", ";"), content.partition("\n")[2]):
        panel = read(text)
        assert (panel.series, panel.unit, panel.grid.label(1)) == (
            ("A", "007"),
            "kWh",
            "2021-01-13T00:30:00+10:00",
        )
        np.testing.assert_allclose(panel.load, [[1.5] * 96, [2] * 40 + [np.nan] * 8 + [3] * 48], rtol=1e-6)
    assert (
        read(content, channels=["b1"], timezone="Australia/Sydney").grid.label(0)
        == "2021-01-13T01:00:00+11:00"
    )


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (nem12(channel("A", "E1"), day(13, 1, 47)), "line 3: '300,20210113,1,1"),
        (nem12(channel("A", "E1"), day(43, 1)), "line 3: '20210143' is not a date"),
        (nem12(channel("A", "E1"), day(13, 1).replace("13,1", "13,oops")), "line 3: 'oops'"),
        (nem12(channel("A", "E1", minutes=7)), "line 2: '200,A"),
        (nem12(day(13, 1)), "line 2: '300,"),
        (nem12().replace("NEM12", "NEM13"), "Ask for the NEM12 file"),
        (nem12(), "no 300 records"),
    ],
)
def test_bad_nem12_is_refused(refusal, content, expected):
    assert expected in refusal(content)


@pytest.mark.parametrize("quality", ["N", "E52"])
def test_nem12_has_no_sum_where_a_channel_is_null_or_estimated_ahead(read, quality):
    first = [channel("A", "E1"), day(13, 2), day(14, 2, quality=quality)]
    assert read(nem12(*first, channel("A", "EA"), day(13, 1), day(14, 1))).load.tolist() == [[3] * 48]


def test_nem12_follows_the_clock_of_the_given_state(read):
    assert (
        read(nem12(channel("A", "E1"), day(13, 2)), country="AU-NSW").grid.label(0)
        == "2021-01-13T01:00:00+11:00"
    )
