"""Groups of series with similar load shapes."""

import numpy as np

MOST_CHOSEN_CLUSTERS = 8
FEWEST_SERIES_PER_CHOSEN_CLUSTER = 2
SILHOUETTE_SAMPLE = 2000


def load_shapes(load: np.ndarray, week_slot: np.ndarray, steps_per_day: int) -> np.ndarray:
    """[series, 2 days]: the mean standardised weekday, and the mean weekend day or holiday. NaN where unseen.

    `load` is [series, steps] with NaN in gaps, and `week_slot` has that shape or is one row.
    """
    slots = np.broadcast_to(
        week_slot % steps_per_day + steps_per_day * (week_slot >= 5 * steps_per_day), load.shape
    )
    shapes = np.full((len(load), 2 * steps_per_day), np.nan)
    for shape, values, slot in zip(shapes, load, slots, strict=True):
        observed = ~np.isnan(values)
        if observed.any():
            readings = values[observed].astype(np.float64)
            standardised = (readings - readings.mean()) / (readings.std() or 1)
            counts = np.bincount(slot[observed], minlength=len(shape))
            np.divide(
                np.bincount(slot[observed], standardised, len(shape)), counts, out=shape, where=counts > 0
            )
    return shapes


def cluster(shapes: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Each series' cluster by k-means, largest first, and their centres. The silhouette chooses `count`."""
    from sklearn.cluster import KMeans  # Slow to import, and not needed to forecast.
    from sklearn.metrics import silhouette_score

    shapes = np.nan_to_num(shapes)
    distinct = len(np.unique(shapes.round(6), axis=0))
    most = min(MOST_CHOSEN_CLUSTERS, len(shapes) // FEWEST_SERIES_PER_CHOSEN_CLUSTER, distinct)
    counts = [min(count, distinct)] if count else list(range(2, most + 1)) or [1]
    options = [KMeans(each, n_init=10, random_state=0).fit_predict(shapes) for each in counts]
    if len(options) > 1:
        options.sort(
            key=lambda each: -silhouette_score(shapes, each, sample_size=SILHOUETTE_SAMPLE, random_state=0)
        )
    labels = np.argsort(np.argsort(-np.bincount(options[0]), kind="stable"))[options[0]]
    return labels, np.stack([shapes[labels == label].mean(axis=0) for label in range(labels.max() + 1)])


def nearest(shapes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """By the parts of each shape that were seen."""
    return np.nansum((shapes[:, None] - centres) ** 2, axis=-1).argmin(axis=1)
