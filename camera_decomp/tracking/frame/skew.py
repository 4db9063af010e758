"""The paper's delta: take out what is learned, fit the free matrix, decompose it."""

import math
from typing import NamedTuple

import numpy as np

from ...estimation.model import OWN, ROWS, SKEW
from ...estimation.noise import Residual
from ...estimation.solver import Solution
from ...geometry import dlt
from ...geometry.arrays import Array
from ...geometry.decomposition import decompose
from ...geometry.lens import EQUIDISTANT
from ...geometry.resection import FEWEST_POINTS, NEARLY_FLAT, UNDETERMINED
from .fit import Fit

HARMLESS = math.radians(0.25)  # half of what raises a warning by default
_LARGEST_SIGMA = math.radians(2.0)  # beyond this, delta is neither Gaussian nor of any use
_CONVERGED_PX = 0.25  # a step that moves the points less needs no second one
_WIDEST = 0.3  # the cosine of the widest ray that a matrix is asked to follow


class Skew(NamedTuple):
    """In radians. `raw` is delta before the target's and the shutter's corrections."""

    delta: float
    sigma: float
    raw: float


def pooled_delta(solution: Solution) -> tuple[float, float] | None:
    """Delta and its sigma with the skew freed over the keyframes; None if they cannot show it."""
    _, step, covariance = solution.if_freed(SKEW)
    sigma = math.sqrt(abs(covariance[SKEW, SKEW]))
    if not sigma < _LARGEST_SIGMA:
        return None
    K = solution.model.lens.moved(step).K
    return decompose(K @ np.eye(3, 4), front=(0, 0, 1)).delta, sigma


def measure_skew(fit: Fit, thickness: float, scale: float) -> Skew | None:
    """None where the view cannot show delta. `scale` is the size of the points' spread."""
    if thickness < NEARLY_FLAT:
        return None
    problem, (R, t), used, lens = fit.problem, fit.pose, fit.inliers, fit.model.lens
    if lens.model == EQUIDISTANT:
        used = used & (fit.optical[:, 2] > _WIDEST * np.linalg.norm(fit.optical, axis=1))
    xyz = problem.built(fit.iterate).compress(used, 0) / scale
    rows = fit.rows.compress(used, 0).reshape(-1, fit.rows.shape[2])
    if len(xyz) < FEWEST_POINTS:
        return None
    P = lens.K.dot(np.concatenate([R, t[:, None] / scale], axis=1))
    rays = xyz.dot(P[:, :3].T) + P[:, 3]
    ideal = rays[:, :2] / rays[:, 2:]
    # The ideal pixel plus the residual is the undistorted pixel, with its noise left unstretched.
    # The frame's own error of motion stays in: it is a shear that nothing learned accounts for.
    errors = fit.errors.compress(used, 0)
    if problem.posterior.model.readout_s:
        errors += (rows[:, 6:OWN] @ fit.sway).reshape(-1, 2)
    tolerance = _CONVERGED_PX * problem.observation.pixel
    try:
        free = dlt.refine(P, xyz, ideal + errors, tolerance, steps=8)
        # Errors that go together are what delta is there to show, so they must not widen its sigma.
        left = Residual(0.0, 0.0, free.squared_error, 2 * len(xyz) - 11)
        variance = problem.noise.variances(len(xyz), problem.observation.pixel, left).own
        sigma, by_model = _sigma(free, fit, rows, variance)
        if sigma > HARMLESS:
            # A weak fit that strays far enough to show skew also understates its own sigma.
            sigma = max(sigma, _sigma(dlt.refine(P, xyz, ideal, tolerance), fit, rows, variance)[0])
    except UNDETERMINED:
        return None
    if not 0 < sigma < _LARGEST_SIGMA:
        return None
    # Only what was believed before this frame is taken out, or the frame could hide its own skew.
    delta = free.camera.delta + float(by_model.dot(fit.offset))
    corrections = by_model[ROWS:].dot(problem.posterior.model.vector[ROWS:])
    return Skew(delta, sigma, delta + float(corrections))


def _sigma(free: dlt.FreeFit, fit: Fit, rows: Array, variance: float) -> tuple[float, Array]:
    """From the pixels' noise, and from what is not known of the corrections made to them.

    Also returns delta's derivatives by those corrections.
    """
    gradient = free.delta_gradient()
    weights = free.cofactor.dot(gradient)
    by_all = free.jacobian.dot(weights).dot(rows)
    by_sway, by_model = by_all[6:OWN], by_all[OWN:-1]
    by_model[:4] = by_model[SKEW] = 0.0  # K is fitted afresh, not taken out
    total = variance * weights.dot(gradient)
    if fit.problem.posterior.model.readout_s:
        total += by_sway.dot(by_sway)
    total += by_model.dot(fit.problem.posterior.covariance).dot(by_model)
    return math.sqrt(abs(total)), by_model
