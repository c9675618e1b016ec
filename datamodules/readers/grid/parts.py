"""Tell by their values whether series are meters, or parts of one meter that overlap or add up.

The values have a column per part, and the local clock as their index.
"""

from collections.abc import Callable
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

from metercast.datamodules.readers.columns import headers, vocabulary

MOST_OVERLAP = 0.2
"""Registers that take turns both count in the interval of a switch."""
FEWEST_SWITCHES = 3
FEWEST_VALUES = 20


def find_others(
    values: pd.DataFrame, headings: dict[str, str], sure: set[str], is_one_meter: bool
) -> dict[str, str]:
    """Return why each part that is no load is not. Of what may be a fleet, only the clearest cases go."""
    others: dict[str, str] = {}

    def leave_out(find: Callable[[pd.DataFrame], dict[str, str]], is_clear: bool = True) -> None:
        found = {name: why for name, why in find(values.drop(columns=[*others])).items() if name not in sure}
        # A constant "Subscribed power" is no meter even in a fleet, but a constant "Hall" may be one.
        found = {name: why for name, why in found.items() if is_clear or headers.is_load(headings[name])}
        others.update(found if len(others) + len(found) < len(headings) else {})

    leave_out(_find_sunlit)
    leave_out(_find_copies)
    leave_out(find_settings, is_clear=is_one_meter or bool(others))
    if is_one_meter:
        leave_out(_find_contained)
    rest = values.drop(columns=[*others])
    if all(headers.is_generic(headings[name]) for name in rest) and not take_turns(rest, is_one_meter):
        leave_out(partial(_find_lesser, sure=sure))
    return others


def _find_lesser(values: pd.DataFrame, sure: set[str]) -> dict[str, str]:
    """Find all but the best: the finest, then what is named as consumption, then the largest."""

    def merit(name: str) -> tuple[bool, float, bool, float]:
        is_named = headers.mentions(name, vocabulary.CONSUMPTION)
        return name in sure, round(values[name].notna().mean(), 1), is_named, values[name].sum()

    return {name: f"{name} names no other meter" for name in sorted(values, key=merit, reverse=True)[1:]}


def _find_sunlit(values: pd.DataFrame) -> dict[str, str]:
    """Find what is nil at night and peaks around noon, on weekends too."""
    size = values.abs()
    # The readings are not screened yet, and beside one sentinel any night would look dark.
    size = size.clip(upper=2 * size.groupby(size.index.hour).median().max(), axis=1)
    by_hour = size.groupby(size.index.hour).mean().reindex(range(24))
    peak, noon = by_hour.max(), by_hour.mul(by_hour.index, axis=0).sum() / by_hour.sum()
    is_dark = (by_hour.loc[[23, 0, 1, 2]] <= peak / 200).all()
    # A day tariff sets in at once.
    is_a_bell = (by_hour[by_hour > 0].min() < peak / 3) & (by_hour.loc[9:15].max() == peak)
    rests = size[size.index.day_of_week > 4].mean() < size.mean() / 4
    is_sunlit = is_dark & is_a_bell & noon.between(9, 15) & ~rests & (size.index.normalize().nunique() > 1)
    return {name: f"{name} follows the sun, like generation" for name in values.columns[is_sunlit]}


def find_settings(values: pd.DataFrame) -> dict[str, str]:
    """Find what measures nothing: a contracted power or a factor, a row's number, or a flag."""
    changes, is_whole = values.ffill().diff(), (values.fillna(0) % 1 == 0).all()
    is_still = ((changes.abs() > 0).sum() <= 2) & (values.count() >= FEWEST_VALUES)
    kinds = {
        "counts the rows": (changes.iloc[1:] == 1).all(),
        "is a flag": is_whole & values.nunique().between(2, 4) & (not is_whole.all()),
        "is constant": is_still & (values != 0).all(),
    }
    return {name: f"{name} {kind}" for kind, is_so in kinds.items() for name in values.columns[is_so]}


def _find_copies(values: pd.DataFrame) -> dict[str, str]:
    """Find what another part gives too: in more steps, as beside a meter's count, or as just the load."""
    found, counts, sums = dict[str, str](), values.count(), values.sum()
    for whole, part in permutations(values.columns[values.nunique() >= FEWEST_VALUES], 2):
        is_same = any(_share_alike(values[part], values[whole].shift(-lag), 0.01) > 0.95 for lag in (0, 1))
        is_coarser = 1.9 * counts[part] < counts[whole] and np.isclose(sums[part], sums[whole], rtol=0.002)
        is_lesser = (counts[part], False) < (counts[whole], headers.is_generic(whole))
        if whole not in found and (is_coarser or (is_same and is_lesser)):
            found[part] = f"{part} repeats {whole}"
    return found


def _share_alike(values: pd.Series, others: pd.Series, tolerance: float) -> float:
    """Return the share of the values, zeros and gaps aside, that the others match within a tolerance."""
    return float(np.isclose(values, others, rtol=tolerance)[values.fillna(0) != 0].mean())


def _find_contained(values: pd.DataFrame) -> dict[str, str]:
    """Find what another part holds too: an import beside the consumption, or a phase beside the sum."""
    found, rows = dict[str, str](), values.dropna()
    for whole, part in permutations(values, 2):
        if whole not in found and rows[whole].nunique() >= FEWEST_VALUES:
            is_sum = rows.shape[1] > 2 and _share_alike(2 * rows[whole], rows.sum(axis=1), 0.01) > 0.9
            is_often_all = 0.25 < _share_alike(rows[whole], rows[part], 0.001) < 1
            if (is_sum or is_often_all) and (rows[part] <= 1.01 * rows[whole]).all():
                found[part] = f"{part} is contained in {whole}"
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
    is_whole = (observed == running).all(axis=0)
    is_whole |= 2 * is_whole[running.sum(axis=0) > 1].sum() < (running.sum(axis=0) > 1).sum()
    has_load = observed[signs == signs.max()].any(axis=0)
    return np.where(has_load & is_whole, signs @ np.nan_to_num(parts), np.nan)
