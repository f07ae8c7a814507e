"""Which further columns a model's own can already fit."""

from __future__ import annotations

import numpy as np

COLLINEAR = 1e-7
"""A column of which less than this share is left by others lies in their span."""
ROUNDING = 1e-12
"""Or less than this share of its size before centring."""


class Span:
    """The space of some columns, over the observed rows. Beside a constant, a column's origin plays no part."""

    def __init__(self, columns: np.ndarray, observed: np.ndarray) -> None:
        self.observed = observed[:, None]
        own = np.asfortranarray(columns[observed])
        is_constant = (np.ptp(own, axis=0) == 0) & own.any(axis=0)
        self._centres = bool(is_constant.any())
        columns = np.where(is_constant, self.observed, self._centred(columns))
        basis, sizes, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0).clip(1e-300), full_matrices=False)
        self.basis = basis[:, sizes > COLLINEAR]

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        means = columns[self.observed[:, 0]].mean(axis=0) if self._centres else 0
        return (columns - means) * self.observed

    def residual(self, columns: np.ndarray) -> np.ndarray:
        columns = self._centred(columns)
        return columns - self.basis @ (self.basis.T @ columns)

    def new(self, columns: np.ndarray) -> np.ndarray:
        """Which columns add a direction, each given those before it."""
        rest = self.residual(columns)
        kept = np.zeros(columns.shape[1], dtype=bool)
        rounding = ROUNDING * np.linalg.norm(columns * self.observed, axis=0)
        for k, size in enumerate(np.linalg.norm(self._centred(columns), axis=0)):
            length = np.linalg.norm(rest[:, k])
            kept[k] = length > max(10 * COLLINEAR * size, rounding[k])
            if kept[k]:
                direction = rest[:, k] / length
                rest -= np.outer(direction, direction @ rest)
        return kept
