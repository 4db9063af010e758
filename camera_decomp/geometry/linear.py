"""Small symmetric systems. OpenCV solves them in a fifth of the time numpy takes to get started.

Whatever its Cholesky declines goes to numpy, which raises LinAlgError if it is really singular.
"""

import cv2
import numpy as np

from .arrays import Array


def inverse(symmetric: Array) -> Array:
    done, result = cv2.invert(symmetric, flags=cv2.DECOMP_CHOLESKY)
    return result if done else np.linalg.inv(symmetric)


def solve(symmetric: Array, right: Array) -> Array:
    """`right` is a vector, or a column for each of several."""
    done, result = cv2.solve(symmetric, right.reshape(len(right), -1), flags=cv2.DECOMP_CHOLESKY)
    return result.reshape(right.shape) if done else np.linalg.solve(symmetric, right)
