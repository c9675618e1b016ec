"""Tell by their values whether series are meters, or parts of one meter that overlap or add up.

The values have a column per part, and the local clock as their index.
"""

from itertools import permutations

import numpy as np
import pandas as pd

MOST_OVERLAP = 0.2
"""Registers that take turns both count in the interval of a switch."""
FEWEST_SWITCHES = 3
FEWEST_VALUES = 20


def find_sunlit(values: pd.DataFrame) -> dict[str, str]:
    """Find what is nil at night and peaks around noon, on weekends too."""
    size = values.abs()
    by_hour = size.groupby(size.index.hour).mean().reindex(range(24))
    peak, noon = by_hour.max(), by_hour.mul(by_hour.index, axis=0).sum() / by_hour.sum()
    is_dark = (by_hour.loc[[23, 0, 1, 2]] <= peak / 200).all()
    # A day tariff sets in at once.
    is_a_bell = (
        (by_hour[by_hour > 0].min() < peak / 3) & (by_hour.loc[9:15].max() == peak) & noon.between(9, 15)
    )
    rests = size[size.index.day_of_week > 4].mean() < size.mean() / 4
    is_sunlit = is_dark & is_a_bell & ~rests & (size.index.normalize().nunique() > 1)
    return dict.fromkeys(values.columns[is_sunlit], "follows the sun, as generation and export do")


def find_settings(values: pd.DataFrame) -> dict[str, str]:
    """Find what measures nothing: a contracted power or a factor, a row's number, or a flag."""
    changes, is_whole = values.ffill().diff(), (values.fillna(0) % 1 == 0).all()
    kinds = {
        "counts the rows": (changes.iloc[1:] == 1).all(),
        "is a flag": is_whole & values.nunique().between(2, 4) & (not is_whole.all()),
        "is constant": ((changes.abs() > 0).sum() <= 2)
        & (values != 0).all()
        & (values.count() >= FEWEST_VALUES),
    }
    return {name: kind for kind, is_so in kinds.items() for name in values.columns[is_so]}


def find_copies(values: pd.DataFrame) -> dict[str, str]:
    """Find what another part gives in full, at the same step or the next, as it does for a meter's count."""
    found = {}
    for whole, part in permutations(values, 2):
        own = values[part].notna()
        matches = (
            np.isclose(values[whole].shift(-lag), values[part], atol=0.002)[own].mean() for lag in (0, 1)
        )
        if (
            values[part].nunique() >= FEWEST_VALUES
            and own.sum() < values[whole].count()
            and max(matches) > 0.95
        ):
            found[part] = f"repeats {whole}"
    return found


def find_contained(values: pd.DataFrame) -> dict[str, str]:
    """Find what another part holds too: an import beside the consumption, or a phase beside the sum."""
    found: dict[str, str] = {}
    for whole, part in permutations(values, 2):
        rows = values[(values != 0).any(axis=1)].dropna()
        if whole not in found and rows[whole].nunique() >= FEWEST_VALUES:
            is_sum = (
                rows.shape[1] > 2 and np.isclose(2 * rows[whole], rows.sum(axis=1), rtol=0.01).mean() > 0.9
            )
            is_often_all = 0.25 < np.isclose(rows[whole], rows[part], rtol=0.001)[rows[whole] != 0].mean() < 1
            if (is_sum or is_often_all) and (rows[part] <= 1.01 * rows[whole]).all():
                found[part] = f"is contained in {whole}"
    return found


def take_turns(values: pd.DataFrame, is_one_meter: bool) -> bool:
    """Tell whether one part counts at a time. What is not known to be one meter must show it clearly."""
    counting = (values.dropna(how="all").fillna(0) != 0).to_numpy()
    at_once = counting.sum(axis=1)
    if not at_once.any() or np.mean(at_once[at_once > 0] > 1) > MOST_OVERLAP:
        return False
    switches = np.count_nonzero(np.diff(counting.argmax(axis=1)[at_once == 1]))
    is_clear = counting.any(axis=0).all() and switches >= FEWEST_SWITCHES and np.mean(at_once > 0) > 0.9
    return bool(is_clear or (is_one_meter and np.mean(at_once > 0) > 0.4))


def add_up(parts: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Add up [parts, steps]. A gap in one is a gap, unless it has not started, has ended, or takes turns."""
    observed = ~np.isnan(parts)
    running = np.logical_or.accumulate(observed, axis=1)
    running &= np.logical_or.accumulate(observed[:, ::-1], axis=1)[:, ::-1]
    is_whole = (observed | ~running).all(axis=0) | (
        2 * observed.all(axis=0).sum() < running.all(axis=0).sum()
    )
    has_load = observed[signs == signs.max()].any(axis=0)
    return np.where(has_load & is_whole, signs @ np.nan_to_num(parts), np.nan)
