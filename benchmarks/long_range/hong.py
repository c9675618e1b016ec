"""Hong's benchmark regression, as GEFCom2012 used it (Hong, Pinson and Fan, 2014)."""

import numpy as np
import pandas as pd
from scipy import sparse


def hong_forecast(load: pd.Series, temperature: pd.Series, horizon: pd.DatetimeIndex) -> pd.Series:
    """Fit trend, month, hour of the week, and a cubic of the temperature by month and by hour."""
    times, past = load.index.append(horizon), np.arange(len(load))
    degrees = ((temperature - temperature.mean()) / temperature.std()).reindex(times).to_numpy()

    def by_class(classes: pd.Index, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((np.nan_to_num(values), (np.arange(len(times)), classes)))

    # In a single year the trend cannot be told from the months, and would run wild.
    ones, trend = np.ones(len(times)), np.arange(len(times)) / len(times) * (len(load) > 1.5 * 8760)
    blocks = [by_class(times.month, ones), by_class(times.day_of_week * 24 + times.hour, ones)]
    blocks += [by_class(kind, degrees**power) for kind in (times.month, times.hour) for power in (1, 2, 3)]
    x = sparse.hstack([*blocks, sparse.csr_array(trend[:, None])]).tocsr()
    known = past[np.isfinite(load.to_numpy() + degrees[past])]
    normal = (x[known].T @ x[known]).toarray() + 1e-6 * np.eye(x.shape[1])
    coefficients = np.linalg.solve(normal, x[known].T @ load.to_numpy()[known])
    return pd.Series(x[len(load) :] @ coefficients + 0 * degrees[len(load) :], horizon)
