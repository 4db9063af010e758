"""Outlier rejection, shared by the fits with and without known intrinsics."""

import math
from collections.abc import Callable

import numpy as np

from .arrays import Array, Mask
from .errors import NoConsensusError
from .view import View, median

MOST_SCORED = 256  # hypotheses are compared on this many points, however many there are
MISS_CHANCE = 1e-3
LEAST_SHARE = 0.3
_CUT_SIGMAS = 4.5  # loses one right match in 25,000
_CUT_GATES = 4.0


def best_hypothesis(
    view: View, propose: Callable[[Array], Array], sample_size: int, batch: int, batches: int
) -> tuple[Array, Mask]:
    """RANSAC. `propose` turns (batch, sample_size) row numbers into (M, 3, 4) matrices.

    Returns the matrix that puts most points near their pixels, and those points. The random
    numbers are seeded, so that the same input always gives the same answer.
    """
    random = np.random.default_rng(0)
    rows = random.permutation(len(view.xyz))[:MOST_SCORED]
    xyz, uv, limit = view.xyz[rows], view.uv[rows], view.gate**2
    best, best_cost, share = None, math.inf, 0.0
    for tried in range(batch, batch * batches + 1, batch):
        draws = random.random((batch, len(rows))).argpartition(sample_size - 1, axis=1)
        matrices = propose(rows[draws[:, :sample_size]])
        if len(matrices):
            errors = np.fmin(squared_errors(matrices, xyz, uv), limit)
            costs = errors.sum(axis=1)
            winner = int(costs.argmin())
            if costs[winner] < best_cost:
                best, best_cost = matrices[winner], costs[winner]
                share = float((errors[winner] < limit).mean())
        if (1 - share**sample_size) ** tried < MISS_CHANCE:
            break
    if best is None:
        raise no_consensus(0, len(view.xyz))
    return best, squared_errors(best, view.xyz, view.uv) < limit


def squared_errors(matrices: Array, xyz: Array, uv: Array) -> Array:
    """Of one matrix (N,) or of several (M, N); infinite for a point behind the camera."""
    rays = matrices[..., :3] @ xyz.T + matrices[..., 3:]
    with np.errstate(all="ignore"):
        errors = ((rays[..., :2, :] / rays[..., 2:, :] - uv.T) ** 2).sum(axis=-2)
    return np.where(rays[..., 2, :] > 0, errors, np.inf)


def reselect(errors: Array, inliers: Mask, unknowns: int, floor: float, gate: float) -> Mask:
    """The points whose squared error is in keeping with that of the present inliers.

    Errors under `floor` pixels are always kept, and those of several gates never.
    """
    kept = errors[inliers]
    spare = 2 * len(kept) - unknowns
    # A Rayleigh error's median square is 2 ln 2 variances. A fit hides some of the noise, and
    # the fewer the points, the less their median tells.
    variance = median(kept) / (2 * math.log(2)) * 2 * len(kept) / max(spare, 1)
    cut = _CUT_SIGMAS**2 * variance * (1 + 12 / max(spare, 1))
    return errors < min(max(cut, floor**2), (_CUT_GATES * gate) ** 2)


def require_consensus(inliers: Mask, fewest: int) -> None:
    """Refuse an agreement small enough to be chance: any `fewest` points fit some camera."""
    count, total = int(np.count_nonzero(inliers)), len(inliers)
    if count < max(LEAST_SHARE * total, fewest + min(max(total - fewest, 0), 6) // 2):
        raise no_consensus(count, total)


def no_consensus(count: int, total: int) -> NoConsensusError:
    return NoConsensusError(
        f"no camera fits these correspondences ({count} of {total} agree): check that each pixel "
        "belongs to its world point, and that the target matches its description"
    )
