"""First guesses at which points one free matrix fits, with no threshold in pixels."""

import math
from functools import lru_cache
from itertools import combinations

import numpy as np

from . import dlt
from .arrays import Array, Mask
from .consensus import LEAST_SHARE, MISS_CHANCE, MOST_SCORED, squared_errors
from .view import View

SAMPLE_SIZE = 6
NOISE_IS_KNOWN = 11  # fewer points than this can agree closely by luck

_BATCH_ENDS = (64, 320, 832, 1344, 1920)
_FINEST_PX = 0.05  # no fit is more convincing for being closer than this
_MIXTURES = np.random.default_rng(1).normal(size=(SAMPLE_SIZE, 2))
_DUST = 1e-12 * np.random.default_rng(2).normal(size=(4, 4))  # keeps exact data invertible


def spread_px(uv: Array) -> float:
    """The noise at which a fit would say no more of these pixels than where they lie."""
    ordered, skipped = np.sort(uv, axis=0), round(0.15 * len(uv))
    width, height = (ordered[-1 - skipped] - ordered[skipped]).tolist()
    return math.sqrt(width * height) / 2.8 * 0.7 * len(uv) / (len(uv) - 2 * skipped) + 1e-300


def evidence(
    squared_error: Array | float, count: Array | int, total: int, spread: float, pixel: float
) -> Array:
    """The log of the odds that `count` of `total` points fit a matrix this well by no accident.

    Each equation beyond the matrix's 11 counts by how far the noise is below the pixels' spread,
    and each way of choosing the points counts against it.
    """
    spare = 2 * count - 11
    variance = squared_error / spare + (_FINEST_PX * pixel) ** 2
    return spare * (math.log(spread) - np.log(variance) / 2) - _log_choices(total)[count]


def nearness(squared_errors: Array, spread: float) -> Array:
    """The evidence in each point that is left out, but lies nearer its place than chance would.

    Without it, many points that are a little wrong would pass for more noise in all of them.
    """
    return np.fmax(np.log(spread**2 / (squared_errors + 1e-300)) - 0.5, 0.0)


@lru_cache(maxsize=64)
def _log_choices(total: int) -> Array:
    taken = np.arange(1, total + 1)
    return np.concatenate([[0.0], np.cumsum(np.log((total + 1 - taken) / taken))])


def likely_inliers(view: View, most: int) -> list[tuple[float, Mask]]:
    """RANSAC: up to `most` sets of points, each with its evidence, best first.

    The random numbers are seeded, so that the same input always gives the same answer.
    """
    rows = np.arange(len(view.xyz))
    if len(rows) > MOST_SCORED:
        rows = np.random.default_rng(0).permutation(rows)[:MOST_SCORED]
    xyz, uv, spread = view.xyz[rows], view.uv[rows], spread_px(view.uv)
    fewest = max(SAMPLE_SIZE + 1, math.ceil(LEAST_SHARE * len(rows)))
    counts, share = np.arange(fewest, len(rows) + 1), 0.0
    found: list[tuple[float, float, float, Array]] = []
    for start, end in zip((0, *_BATCH_ENDS), _BATCH_ENDS):
        samples = _samples(len(rows))[start:end]
        if len(samples):
            samples = samples[_most_consistent(xyz[samples], uv[samples], 8 + len(samples) // 40)]
        if not len(samples):
            continue
        matrices = dlt.linear_fit(xyz[samples], uv[samples])
        errors = np.sort(np.fmin(squared_errors(matrices, xyz, uv), 1e100), axis=1)
        sums = errors.cumsum(axis=1)[:, fewest - 1 :]
        odds = evidence(sums, counts, len(rows), spread, view.pixel)
        near = nearness(errors[:, fewest - 1 :], spread).cumsum(axis=1)
        scores = odds + (near[:, -1:] - near) * (counts >= NOISE_IS_KNOWN)
        for i in np.argsort(-scores.max(axis=1))[:most]:
            k = scores[i].argmax()
            found.append((scores[i, k], odds[i, k], errors[i, counts[k] - 1], matrices[i]))
        share = max(share, np.count_nonzero(errors < view.gate**2, axis=1).max() / len(rows))
        if len(rows) > 4 * SAMPLE_SIZE and (1 - share**SAMPLE_SIZE) ** end < MISS_CHANCE:
            break
    found.sort(key=lambda hypothesis: -hypothesis[0])
    return [
        (odds, squared_errors(P, view.xyz, view.uv) <= limit * (1 + 1e-6) + 1e-12 * view.pixel**2)
        for _, odds, limit, P in found[:most]
    ]


@lru_cache(maxsize=64)
def _samples(total: int) -> Array:
    """Rows of distinct row numbers: every choice, where there are few."""
    random = np.random.default_rng(0)
    if math.comb(total, SAMPLE_SIZE) <= _BATCH_ENDS[-1]:
        return random.permutation(np.array(list(combinations(range(total), SAMPLE_SIZE))))
    draws = random.integers(total - np.arange(SAMPLE_SIZE), size=(_BATCH_ENDS[-1], SAMPLE_SIZE))
    for i in range(SAMPLE_SIZE - 2, -1, -1):  # each draw steps over those made before it
        draws[:, i + 1 :] += draws[:, i + 1 :] >= draws[:, i : i + 1]
    return draws


def _most_consistent(xyz: Array, uv: Array, most: int) -> Array:
    """Which samples (M, 6, ...) come nearest to fitting a matrix, at a tenth of a fit's cost.

    Six points give one equation to spare. Eliminating P's first two rows leaves a 4x4 system in
    the third, whose determinant that equation sets to zero. The determinant over its gradient is
    how far the pixels would have to move.
    """
    X = dlt.homogeneous(xyz)
    X_T = X.swapaxes(1, 2)
    try:
        null = _MIXTURES - X @ np.linalg.solve(X_T @ X + _DUST, X_T @ _MIXTURES)  # (M, 6, 2)
        weights = (uv[..., None] * null[:, :, None]).reshape(len(X), SAMPLE_SIZE, 4)
        pulls = X @ np.linalg.inv(weights.swapaxes(1, 2) @ X + _DUST)  # (M, 6, 4)
    except np.linalg.LinAlgError:
        return np.arange(min(most, len(X)))
    gradient = pulls[..., 0::2] * null[..., :1] + pulls[..., 1::2] * null[..., 1:]
    steepness = np.einsum("mij,mij->m", gradient, gradient)
    # The inverse's columns are all near the third row of P, so these are the points' depths.
    depths = (pulls @ pulls.sum(axis=1)[..., None])[..., 0].T.copy()
    in_front = np.flatnonzero(depths.min(axis=0) > 1e-4 * depths.max(axis=0))
    return in_front[np.argsort(-steepness[in_front])[:most]]
