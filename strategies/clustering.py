"""Groups of series with similar load shapes."""

import numpy as np

MOST_CHOSEN_CLUSTERS = 8
FEWEST_SERIES_PER_CHOSEN_CLUSTER = 2
SILHOUETTE_SAMPLE = 2000


def load_shapes(load: np.ndarray, week_slot: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Return [series, 2 days]: the mean standardised weekday, and weekend day or holiday. NaN if unseen.

    `load` is [series, steps] with NaN in gaps, and `week_slot` has that shape or is one row.
    """
    is_day_off = week_slot >= 5 * steps_per_day
    slots = np.broadcast_to(week_slot % steps_per_day + steps_per_day * is_day_off, load.shape)
    shapes = np.full((len(load), 2 * steps_per_day), np.nan)
    for shape, values, slot in zip(shapes, load, slots, strict=True):
        observed = ~np.isnan(values)
        if observed.any():
            readings = values[observed].astype(np.float64)
            standardised = (readings - readings.mean()) / (readings.std() or 1)
            counts = np.bincount(slot[observed], minlength=len(shape))
            totals = np.bincount(slot[observed], standardised, len(shape))
            np.divide(totals, counts, out=shape, where=counts > 0)
    return shapes


def cluster(shapes: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return k-means labels, largest cluster first, and centres. Without `count`, the silhouette chooses."""
    from sklearn.cluster import KMeans  # Slow to import, and not needed to forecast.
    from sklearn.metrics import silhouette_score

    shapes = np.nan_to_num(shapes)
    distinct = len(np.unique(shapes.round(6), axis=0))
    most = min(MOST_CHOSEN_CLUSTERS, len(shapes) // FEWEST_SERIES_PER_CHOSEN_CLUSTER, distinct)
    counts = [min(count, distinct)] if count else list(range(2, most + 1)) or [1]
    options = [KMeans(k, n_init=10, random_state=0).fit_predict(shapes) for k in counts]
    if len(options) > 1:
        options.sort(
            key=lambda labels: (
                -silhouette_score(shapes, labels, sample_size=SILHOUETTE_SAMPLE, random_state=0)
            )
        )
    labels = np.argsort(np.argsort(-np.bincount(options[0]), kind="stable"))[options[0]]
    return labels, np.stack([shapes[labels == label].mean(axis=0) for label in range(labels.max() + 1)])


def nearest(shapes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the nearest centre of each shape, going by the parts of it that were seen."""
    return np.nansum((shapes[:, None] - centres) ** 2, axis=-1).argmin(axis=1)
