import numpy as np

from metercast.datamodules.readers.demo import demo_panel


def test_the_fleet_is_seeded_labelled_and_has_gaps():
    panel = demo_panel()
    np.testing.assert_array_equal(panel.load, demo_panel().load)
    assert {name.rpartition("_")[0] for name in panel.series} == {
        "synthetic_home",
        "synthetic_office",
        "synthetic_industry",
    }
    assert 0.95 < panel.observed.mean() < 1


def test_offices_close_on_holidays():
    panel = demo_panel()
    office = panel.load[panel.series.index("synthetic_office_01")]
    holiday, workday = (office[panel.grid.step_at(f"2023-10-{day}T13:00", "")] for day in ("03", "04"))
    assert holiday < 0.6 * workday
