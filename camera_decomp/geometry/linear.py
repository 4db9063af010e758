"""Small linear systems. OpenCV solves them in a fifth of the time numpy takes to get started.

Whatever it declines goes to numpy, which raises LinAlgError if it is really singular.
Code that runs in every frame writes `a.dot(b)`, which takes half as long as `a @ b` when small.
"""

from functools import lru_cache

import cv2
import numpy as np

from .arrays import Array, Mask

SMALL = 32  # rows; numpy is the quicker on more
_ONES = np.ones(2)


def inverse(symmetric: Array) -> Array:
    """By Cholesky at any size: with a vague prior, a Kalman update cannot bear LU's rounding."""
    done, result = cv2.invert(symmetric, flags=cv2.DECOMP_CHOLESKY)
    return result if done else np.linalg.inv(symmetric)


def solve(symmetric: Array, right: Array) -> Array:
    """`right` is a vector, or a column for each of several."""
    done, result = cv2.solve(symmetric, right.reshape(len(right), -1), flags=cv2.DECOMP_CHOLESKY)
    return result.reshape(right.shape) if done else np.linalg.solve(symmetric, right)


def solve_any(square: Array, vector: Array) -> Array:
    """The same for a matrix that is not symmetric."""
    done, result = cv2.solve(square, vector[:, None])
    return result[:, 0] if done else np.linalg.solve(square, vector)


def outer(vector: Array) -> Array:
    """The covariance of an error of one sigma along `vector`."""
    return vector[:, None] * vector


def mean_row(rows: Array) -> Array:
    """Of (N, C), in half the time of a sum along an axis."""
    return _shares(len(rows)).dot(rows)


@lru_cache(64)
def _shares(count: int) -> Array:
    return np.full(count, 1 / count)


def row_squares(pairs: Array) -> Array:
    """The squared lengths (N,) of (N, 2)."""
    return (pairs * pairs).dot(_ONES)


def times(matrices: Array, vectors: Array) -> Array:
    """Each of (N, A, B) times its own of (N, B)."""
    return np.einsum("nij,nj->ni", matrices, vectors)


def scaled_inverse(symmetric: Array) -> Array:
    """The inverse of a positive definite matrix whose unknowns are in very different units."""
    scales = outer(1 / np.sqrt(symmetric.diagonal()))
    invert = inverse if 0 < len(symmetric) < SMALL else np.linalg.inv
    result = invert(symmetric * scales) * scales
    return (result + result.T) / 2


def inverse_within(symmetric: Array, free: Mask) -> Array:
    """`scaled_inverse` of the `free` rows and columns, with zeros in the others."""
    if np.count_nonzero(free) == len(free):
        return scaled_inverse(symmetric)
    where, result = free.nonzero()[0], np.zeros(symmetric.shape)
    result[where[:, None], where] = scaled_inverse(symmetric.take(where, 0).take(where, 1))
    return result
