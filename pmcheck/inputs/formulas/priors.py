"""Weak priors for a formula's model, scaled so that they mean the same in any units."""

import numpy as np

from pmcheck.errors import DataError
from pmcheck.inputs.formulas.design import Design
from pmcheck.inputs.formulas.likelihoods import LinkFunction
from pmcheck.inputs.formulas.responses import ResponseValues

WIDTH = 2.5


def predictor_scale(response: ResponseValues, link: LinkFunction) -> tuple[float, float]:
    """A typical value of the linear predictor, and the size of a large change in it."""
    y = response.values
    mean = y.mean() if response.trials is None else y.sum() / response.trials.sum()
    spread = y.std() if response.trials is None else np.sqrt(mean * (1 - mean))
    with np.errstate(all="ignore"):
        centre = link.forward(mean)
        slope = {"identity": 1, "inverse": centre**2, "sqrt": 0.5 / centre}.get(link.name)
    if not np.isfinite(centre):
        raise DataError(f"`{response.name}` has a mean of {mean:g}, which the {link.name} link cannot give.")
    return float(centre), 1.0 if slope is None else float(spread * slope)


def coefficient_means(design: Design, level: float) -> np.ndarray:
    """The coefficients that come closest to giving every row the predictor ``level``."""
    if design.intercept:
        return level * np.eye(len(design.labels))[0]
    return np.linalg.lstsq(design.matrix, np.full(len(design.matrix), level))[0]


def coefficient_scales(design: Design, unit: float) -> np.ndarray:
    """Coefficients that move the predictor by about ``unit``. The intercept's allows for uncentred columns."""
    centres = design.matrix.mean(axis=0) if design.intercept else np.zeros(len(design.labels))
    spreads = np.sqrt(np.mean((design.matrix - centres) ** 2, axis=0))
    scales = unit / np.where(spreads > 1e-12 * np.abs(centres), spreads, 1.0)
    if design.intercept:
        scales[0] = np.linalg.norm(centres * scales)
    return scales
