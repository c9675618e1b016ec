"""The weights that make a mean of several forecasts err least."""

import numpy as np
from scipy.optimize import minimize


def best_weights(errors: np.ndarray) -> np.ndarray:
    """From [points, members]: weights of 0 or more that add up to 1, for the least mean absolute error."""
    count = errors.shape[1]
    even = np.full(count, 1 / count)
    if not errors.any():
        return even
    errors = errors / np.abs(errors).mean(axis=0).max()

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        blended = errors @ weights
        return float(np.abs(blended).mean()), np.sign(blended) @ errors / len(errors)

    adding_up = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    found = minimize(
        loss, even, jac=True, method="SLSQP", bounds=[(0, 1)] * count, constraints=adding_up, tol=1e-9
    ).x.clip(0)
    # The loss has corners, at which the solver may stop short.
    return min([found / found.sum(), *np.eye(count)], key=lambda weights: loss(weights)[0])
