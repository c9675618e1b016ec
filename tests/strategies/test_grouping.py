import numpy as np
import pytest

from metercast.strategies.grouping import group_series


@pytest.mark.parametrize(
    ("strategy", "rows", "unseen_group"),
    [
        ("global", [[[0], [2], [5]]], 0),
        ("local", [[[0]], [[2]], [[5]]], None),
        ("multivariate", [[[0, 2, 5]]], None),
    ],
)
def test_series_are_shared_out(strategy, rows, unseen_group):
    grouping = group_series(strategy, np.array([0, 2, 5]))
    assert [grouping.rows(members).tolist() for members in grouping.groups] == rows
    assert grouping.unseen_group == unseen_group
