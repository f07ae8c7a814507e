"""Draw new responses from the user's own graph."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from pmcheck.errors import DataError

CELLS_AT_ONCE = 32_000
"""Responses × draws of the effects that go through the graph together, few enough to stay in the processor's cache."""


class ArrayFunction(Protocol):
    """A graph of the user's model as a function of arrays."""

    def __call__(self, *inputs: Any, rng: np.random.Generator | None = None) -> list[Any]: ...

    def partial(self, *leading: Any) -> Callable[..., list[Any]]: ...


@dataclass(frozen=True, eq=False)
class Observed:
    """An observed variable. `place` has the user's shape, and holds each cell's place in `y`, or −1 if missing."""

    name: str
    place: np.ndarray
    dtype: str


@dataclass(frozen=True, eq=False)
class Simulator:
    responses: ArrayFunction
    """From the parameters and the normal effects' latents to the observed variables."""
    values: ArrayFunction
    """From the parameters and every effect's latents to the effects, on the user's scale."""
    parameter_parts: list[tuple[slice, tuple[int, ...]]]
    latent_parts: list[tuple[slice, tuple[int, ...]]]
    observed: tuple[Observed, ...]
    means: ArrayFunction | None
    """From the same inputs to the mean of each observed variable, where PyMC knows it. The latents and the means have a
    last axis for draws."""
    graded: ArrayFunction | None = None
    """The same in the user's own values for ordered categories, where `means` has their numbers."""
    declared: Callable[[np.ndarray], np.ndarray] | None = None
    """From θ to the user's own, where they differ."""

    @property
    def n_cells(self) -> int:
        """Of the observed variables, with the missing ones."""
        return sum(observed.place.size for observed in self.observed)

    @property
    def positions(self) -> np.ndarray:
        """Where each response stands among those cells."""
        place = np.concatenate([observed.place.ravel() for observed in self.observed])
        return np.flatnonzero(place >= 0)[np.argsort(place[place >= 0])]

    def _parameters(self, theta: np.ndarray) -> list[np.ndarray]:
        theta = self.declared(theta) if self.declared else theta
        return [theta[part].reshape(shape) for part, shape in self.parameter_parts]

    def inputs(self, theta: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        return self._parameters(theta) + [z[part].reshape(shape) for part, shape in self.latent_parts]

    def draw(self, theta: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Responses given the latents of normal effects. Effects with another declared law are drawn from it."""
        drawn = self.responses(*self.inputs(theta, z), rng=rng)
        return np.concatenate([np.ravel(values) for values in drawn], dtype=float)

    def mean(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The mean of each response, given every effect's latents."""
        return replace(self, graded=None).average(theta, z[None])

    def average(self, theta: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """`mean`, on the user's own scale and averaged over rows of latents."""
        assert self.means is not None
        means = (self.graded or self.means).partial(*self._parameters(theta))
        size = max(1, CELLS_AT_ONCE // self.n_cells)
        total = np.zeros(1)
        for first in range(0, len(draws), size):
            z = np.ascontiguousarray(draws[first : first + size].T)
            each = means(*(z[part].reshape(*shape, -1) for part, shape in self.latent_parts))
            total = total + np.concatenate([m.reshape(-1, z.shape[1]).sum(axis=1) for m in each], dtype=float)
        return total / len(draws)

    def effect_values(self, theta: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        return self.values(*self.inputs(theta, z))

    def shaped(self, y: np.ndarray) -> Any:
        """Flat responses as the user holds them: an array, or a dictionary of arrays for several variables."""
        arrays = {
            o.name: y[o.place].astype(o.dtype) if (o.place >= 0).all() else np.where(o.place >= 0, y[o.place], np.nan)
            for o in self.observed
        }
        return arrays if len(arrays) > 1 else next(iter(arrays.values()))

    def flattened(self, given: Any) -> np.ndarray:
        names = [o.name for o in self.observed]
        if not isinstance(given, Mapping):
            given = {names[0]: given} if len(names) == 1 else {}
        if not names or set(given) != set(names):
            raise DataError(f"New responses must be given for exactly these observed variables: {names}.")
        y = np.empty(sum(int((o.place >= 0).sum()) for o in self.observed))
        for o in self.observed:
            try:
                values = np.asarray(given[o.name], dtype=float)
            except (TypeError, ValueError) as error:
                raise DataError(f"The new responses for `{o.name}` are not numbers.") from error
            if values.shape != o.place.shape:
                raise DataError(f"`{o.name}` has shape {o.place.shape}, but the new responses have {values.shape}.")
            kept = values[o.place >= 0]
            if not np.isfinite(kept).all():
                raise DataError(f"The new responses for `{o.name}` are missing or infinite where the data were not.")
            if "int" in o.dtype and (kept != np.round(kept)).any():
                raise DataError(f"`{o.name}` takes whole numbers, but the new responses have fractions.")
            y[o.place[o.place >= 0]] = kept
        return y
