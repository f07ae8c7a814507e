"""Whether a fault matters, judged on the posterior without sampling the wider model (Cabral, Bolin and Rue 2024).

A small step in a new parameter tilts the posterior by exp(step × score). So a mean moves by its covariance with that
tilt, and a variance by that of the squared deviations.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pmcheck import policy
from pmcheck.calibration.from_draws import Direction, mixing
from pmcheck.verdict.impact import Impact

COLUMNS = [
    "estimate", "se", "wider_estimate", "shift", "se_ratio",
    "average", "average_se", "wider_average", "wider_average_se", "average_shift",
]  # fmt: skip
CLEAR = 2.5
"""Monte Carlo errors. A smaller change is not told from none."""


def compared(draws: pd.DataFrame, means: np.ndarray | float = np.nan, sds: np.ndarray | float = np.nan) -> Impact:
    """The posterior beside other means and standard deviations. Coefficients stand in for the average effects."""
    mean, sd = draws.mean(), draws.std()
    shift = (means - mean) / sd
    values = mean, sd, means, shift, np.nan, mean, sd, means, sds, shift
    table = pd.DataFrame(dict(zip(COLUMNS, values, strict=True)), draws.columns, dtype=float)
    return Impact(table.rename_axis("fixed effect"), bool(shift.notna().any()), of_posterior=True)


def _covariances(values: np.ndarray, tilt: np.ndarray, chains: int) -> tuple[np.ndarray, np.ndarray]:
    """Those that stand out, and every one's Monte Carlo error."""
    products = (values - values.mean(axis=0)) * (tilt - tilt.mean())[:, None]
    errors = products.std(axis=0) / np.sqrt(mixing(products, chains)[0].clip(max=len(tilt)))
    means = products.mean(axis=0)
    return means * (np.abs(means) > CLEAR * errors), errors


def tilted(draws: pd.DataFrame, tilt: np.ndarray, chains: int, direction: Direction | None = None) -> Impact:
    """`direction` adds the uncertainty of the new parameters themselves."""
    mean, sd = draws.mean().to_numpy(), draws.std().to_numpy()
    z = (draws.to_numpy() - mean) / sd
    (shift, errors), (growth, growth_errors) = (_covariances(values, tilt, chains) for values in (z, z * z))
    for score in () if direction is None else (direction.scores @ direction.root).T:
        growth = growth + _covariances(z, score, chains)[0] ** 2
    is_linear = 1 + growth > policy.SE_RATIO**-2  # a variance cannot go on falling in a straight line
    impact = compared(draws, mean + sd * shift, sd * np.sqrt(np.where(is_linear, 1 + growth, np.nan)))
    is_blurred = (
        CLEAR * errors.max(initial=0) > policy.SHIFT or CLEAR * growth_errors.max(initial=0) > policy.SE_RATIO**2 - 1
    )
    return compared(draws) if (is_blurred or not is_linear.all()) and not impact.matters else impact
