"""What values show about a table's columns or channels, in any language.

The values have a column per part, and the local clock as their index.
"""

from itertools import combinations, permutations

import numpy as np
import pandas as pd

from metercast.datamodules.readers.conventions import Side

MOST_OVERLAP = 0.2
"""Registers that take turns both count in the interval of a switch."""
FEWEST_SWITCHES = 3
FEWEST_VALUES = 20
MOST_REGISTERS = 6

Reasons = dict[str, str]


def find_empty(values: pd.DataFrame) -> Reasons:
    return dict.fromkeys(values.columns[~values.fillna(0).any()], "is empty or zero")


def find_settings(values: pd.DataFrame) -> Reasons:
    """Find what measures nothing: a contracted power or a factor, a row's number, or a flag."""
    changes, is_whole = values.ffill().diff(), (values.fillna(0) % 1 == 0).all()
    is_still = ((changes.abs() > 0).sum() <= 2) & (values.count() >= FEWEST_VALUES)
    kinds = {
        "counts the rows": (changes.iloc[1:] == 1).all(),
        "is a flag": is_whole & values.nunique().between(2, 4) & (values.nunique().max() >= FEWEST_VALUES),
        "is constant": is_still & (values != 0).all(),
    }
    return {name: kind for kind, is_so in kinds.items() for name in values.columns[is_so]}


def find_sunlit(values: pd.DataFrame) -> Reasons:
    """Find what is nil at night and peaks around noon, on weekends too."""
    size = values.abs()
    # The readings are not screened yet, and beside one sentinel any night would look dark.
    size = size.clip(upper=10 * size[size > 0].median(), axis=1)
    by_hour = size.groupby(size.index.hour).mean().reindex(range(24)).fillna(0)
    peak, noon = by_hour.max(), by_hour.mul(by_hour.index, axis=0).sum() / by_hour.sum()
    is_dark = (by_hour.loc[[23, 0, 1, 2]] <= peak / 200).all()
    # A day tariff sets in at once.
    is_a_bell = (by_hour[by_hour > 0].min() < peak / 3) & (by_hour.loc[9:15].max() == peak)
    rests = size[size.index.day_of_week > 4].mean() < size.mean() / 20
    is_sunlit = is_dark & is_a_bell & noon.between(9, 15) & ~rests & (size.index.normalize().nunique() > 1)
    return dict.fromkeys(values.columns[is_sunlit], "follows the sun, like generation")


def find_coarser(values: pd.DataFrame) -> Reasons:
    """Find the sums of another part over longer intervals."""
    counts, sums = values.count(), values.sum()
    pairs = permutations(values.columns[values.nunique() >= FEWEST_VALUES // 4], 2)
    return {
        part: f"sums up {whole}"
        for whole, part in pairs
        if 1.9 * counts[part] < counts[whole] and np.isclose(sums[part], sums[whole], rtol=0.002)
    }


def find_contained(values: pd.DataFrame, with_copies: bool) -> Reasons:
    """Find what another part holds too, such as an import beside the consumption or a phase beside a sum."""
    found: Reasons = {}
    for whole in values.count().sort_values(ascending=False, kind="stable").index:
        total = values[whole]
        if whole in found or total.nunique() < FEWEST_VALUES:
            continue
        within = [
            part for part in values if part != whole and (values[part] > 1.01 * total + 1e-3).mean() < 0.01
        ]
        shares = {part: _share_alike(total, values[part]) for part in within}
        within = [
            part
            for part in within
            if with_copies or shares[part] < 0.99 or values[part].count() < total.count()
        ]
        found |= {part: f"is contained in {whole}" for part in within if shares[part] > 0.2}
        for addends in _subsets(within):
            if _share_alike(total, values[addends].sum(axis=1, min_count=len(addends))) > 0.9:
                found |= dict.fromkeys(addends, f"is a part of the sum {whole}")
    return found


def _share_alike(values: pd.Series, others: pd.Series) -> float:
    """Return the share of the values that the others match, zeros and gaps aside."""
    is_compared = (values.fillna(0) != 0) & others.notna()
    is_alike = np.isclose(values, others, rtol=0.01, atol=0.0015)[is_compared]
    return float(is_alike.mean()) if len(is_alike) >= FEWEST_VALUES else 0.0


def _subsets(names: list[str]) -> list[list[str]]:
    """Return the subsets of two or more, the largest first. Of many names, only all together are tried."""
    sizes = range(len(names), 1, -1) if len(names) <= MOST_REGISTERS else [len(names)]
    return [list(subset) for size in sizes for subset in combinations(names, size)]


def compare_with_usage(rises: pd.Series, usage: pd.Series) -> tuple[bool, Side | None]:
    """Tell whether a register's rises are the usage beside it, and which side the usage's stamps mark."""
    if min(rises.nunique(), usage.nunique()) < 3:
        return False, None
    misfit = {side: 1 - rises.corr(usage.shift(lag)) for side, lag in (("start", 0), ("end", -1))}
    best: Side = "end" if misfit["end"] < misfit["start"] else "start"
    is_same = misfit[best] < 0.001 or bool(np.isclose(rises.sum(), usage.sum(), rtol=0.02))
    return is_same, best if is_same and 3 * misfit[best] < max(misfit.values()) else None


def find_registers(values: pd.DataFrame) -> list[str]:
    """Return the largest set of parts of which one counts at a time, by the clock, as tariff registers do."""
    return next((names for names in _subsets(list(values)) if take_turns(values[names])), [])


def take_turns(values: pd.DataFrame, by_the_clock: bool = True) -> bool:
    counting = values.dropna(how="all").fillna(0) != 0
    at_once = counting.sum(axis=1).to_numpy()
    if (
        not counting.any().all()
        or np.mean(at_once > 0) < (0.75 if by_the_clock else 0.2)
        or np.mean(at_once[at_once > 0] > 1) > MOST_OVERLAP
    ):
        return False
    if not by_the_clock:
        return True
    active = pd.Series(counting.to_numpy().argmax(axis=1), counting.index)[at_once == 1]
    clock = active.index
    # Tariffs change with the hour, the weekend and the season.
    usual = active.groupby(
        [clock.month, clock.day_of_week.map({5: 1, 6: 2}).fillna(0), clock.hour]
    ).transform("median")
    return bool(np.count_nonzero(np.diff(active)) >= FEWEST_SWITCHES and (active == usual).mean() > 0.8)


def follow_each_other(values: pd.DataFrame) -> bool:
    """Tell whether each part starts just as the one before ends, as when a meter is replaced."""
    observed = values.notna().to_numpy()
    steps = np.flatnonzero(observed.any(axis=1))
    switches = np.flatnonzero(np.diff(observed[steps].argmax(axis=1)))
    is_one_at_a_time = observed.sum(axis=1).max() == 1 and len(switches) == values.shape[1] - 1
    return bool(is_one_at_a_time and (np.diff(steps)[switches] <= 2).all())


def find_alternating(values: pd.DataFrame) -> list[str]:
    """Return the parts that have a value only where some other one has none."""
    observed = values.notna()
    counts, together = observed.sum(), observed.T.astype(np.float32) @ observed.astype(np.float32)
    is_apart = together.to_numpy() < MOST_OVERLAP * 2 * np.minimum.outer(counts.to_numpy(), counts.to_numpy())
    return list(values.columns[is_apart.any(axis=1)])
