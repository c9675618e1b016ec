"""Faults as meters and exports have them, put into a meter's last two weeks."""

from collections.abc import Callable

import numpy as np

Change = Callable[[np.ndarray, np.random.Generator], np.ndarray | float]
SENTINELS = (9999, 65535, 99999, 9999999, 2**32 - 1)
BRIEF, LONG = (1, 3), (3, 168)
FAULTS: dict[str, tuple[tuple[int, int], Change]] = {
    "sentinel": (BRIEF, lambda _, random: float(random.choice(SENTINELS))),
    "run of sentinels": (LONG, lambda _, random: float(random.choice(SENTINELS))),
    "spike": (BRIEF, lambda load, random: load * random.choice([100, 1000, 10**6])),
    "times 1,000": (LONG, lambda load, _: load * 1000),
    "over 1,000": (LONG, lambda load, _: load / 1000),
    "zeros": (LONG, lambda load, _: 0.0),
    "stuck": (LONG, lambda load, _: float(load[0])),
    "flipped sign": (LONG, lambda load, _: -load),
    "running total": (LONG, lambda load, random: np.nancumsum(load) + random.uniform(0, 1000) * load[0]),
}
"""The fewest and the most hours that each lasts, and what it makes of the readings."""


def inject(load: np.ndarray, fault: str, random: np.random.Generator) -> slice:
    """Change hourly readings in place. Half of the faults last up to their end."""
    (fewest, most), change = FAULTS[fault]
    hours = round(np.exp(random.uniform(np.log(fewest), np.log(most))))
    stop = len(load) - (0 if random.random() < 0.5 else int(random.integers(1, 336 - hours)))
    steps = slice(stop - hours, stop)
    load[steps] = change(load[steps], random)
    return steps
