"""Symmetric matrices of numbers, such as an information matrix."""

import numpy as np
from scipy.linalg import lapack


def eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.linalg.eigh`, which takes twice as long on the small matrices of a refit."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge.")
    return values, vectors


def scaled_inverse(matrix: np.ndarray, tolerance: float = 1e-10) -> np.ndarray:
    """A generalised inverse of a symmetric matrix that does not depend on the units of its rows."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(scale > 0, scale, 1.0)[:, None]
    values, vectors = eigen(matrix / scale / scale.T)
    vectors /= scale
    return (vectors / np.where(np.abs(values) > tolerance, values, np.inf)) @ vectors.T
