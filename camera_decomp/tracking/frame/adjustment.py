"""From a start to a frame's best fit, one linearisation after another."""

import math

import numpy as np

from ...estimation.model import OWN, Pose
from ...estimation.posterior import Iterate
from ...geometry.arrays import Mask
from ...geometry.consensus import no_consensus, require_consensus
from .fit import FEWEST_POINTS, LINEAR_STEP, Fit
from .problem import Problem

_LONGEST_STEP = 0.3  # in the units of LINEAR_STEP
_MOST_STEPS, _MOST_CHOICES = 40, 12  # of a pose, and of its inliers
_STRAYED = 1.5  # gates of RMS residual, at which a fit has left its start's consensus
_ZIGZAG = 0.5  # the share of a step that the next one would take back, at which that is halved
_OVERSHOT = 9.0  # the rise in chi-square at which a step is cut short


def adjust(
    problem: Problem,
    pose: Pose,
    inliers: Mask,
    gate: float,
    iterate: Iterate | None = None,
    rough: bool = False,
) -> Fit:
    """Gauss-Newton from a start, choosing the inliers afresh. Raises one of NO_FIT.

    A `rough` fit keeps its inliers, and is good for its cost only.
    """
    variance = problem.variances(int(np.count_nonzero(inliers)) or 1).effective
    iterate = iterate or problem.posterior.at_mean
    best, share, choices, remeasured = None, 1.0, 0, False
    for _ in range(_MOST_STEPS):
        fit = Fit(problem, pose, iterate, inliers, variance, gate)
        if best is not None and not fit.start_chi_square() < best.start_chi_square() + _OVERSHOT:
            share /= 4
            if share * best.size < 1e-5:
                break
        else:
            # In a valley that curves, full steps of the focal length can zigzag for ever.
            was = 0.0 if best is None else share * best.step.item(OWN)
            zigzag = was * fit.step.item(OWN) < -_ZIGZAG * was**2
            best, steady = fit, True
            if rough and fit.size < LINEAR_STEP:
                break
            if not rough and fit.size < _LONGEST_STEP and choices < _MOST_CHOICES:
                for _ in range(2):
                    inliers = fit.agreeing()
                    if steady := inliers.tobytes() == fit.inliers.tobytes():
                        break
                    fit.solve(inliers, variance)
                    choices += 1
            if steady and fit.has_converged():
                if remeasured or 0.5 < fit.variances.effective / variance < 2:
                    break
                variance, remeasured = fit.variances.effective, True
                fit.solve(inliers, variance)
            share = min(_LONGEST_STEP / max(fit.size, _LONGEST_STEP), 0.5 if zigzag else 1.0)
        pose, iterate = best.towards_optimum(share)
    if best is None or not math.isfinite(best.squared_error):
        raise no_consensus(0, len(inliers))
    if best.size > LINEAR_STEP:  # stalled, as on a plane seen square on
        best.stay()
    if best.squared_error > best.count * (_STRAYED * gate) ** 2:
        raise no_consensus(0, len(inliers))
    require_consensus(best.inliers, FEWEST_POINTS)
    return best
