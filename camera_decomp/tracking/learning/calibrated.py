"""Holding a given calibration, and comparing it with a lens that was learned."""

import math

import numpy as np

from ...estimation import lenses
from ...estimation.model import LENS, Prior
from ...estimation.solver import Solution
from ...geometry.lens import EQUIDISTANT, Lens

DIFFERENT = 30.0  # a chi-square of a lens's nine terms; chance gives it once in 2,000
_FAR_OFF_CENTRE = 0.2  # of the width or the height
_MOST_TANGENTIAL = 0.12  # the shift that it gives a corner of the image, as a share of its radius


def holding(calibration: Lens, prior: Prior) -> Prior:
    """`prior`, with the lens held at a calibration. Its spread there serves only to test it."""
    spread = lenses.spread(calibration, 0.5, 0.03, 0.2 * calibration.K.item(0), 1.0)
    return prior.with_lens(lenses.around(calibration, spread)).holding(LENS, True)


def agrees(solution: Solution, calibration: Lens, focal_sigma: float = 0.012) -> bool:
    """Whether a learned lens is known to within `focal_sigma`, and bears a calibration out."""
    zoom = solution.model.lens.terms[0] - calibration.terms[0]
    known = solution.covariance.item(0) < focal_sigma**2 and abs(zoom) < 1.25 * focal_sigma
    return known and distance(solution, calibration) < DIFFERENT / 2


def distance(solution: Solution, calibration: Lens) -> float:
    """The chi-square of a calibration against a learned lens, by where each puts the same rays."""
    lens = solution.model.lens
    directions = calibration.directions(solution.views.uv[:: max(len(solution.views.uv) // 60, 1)])
    directions = directions[np.isfinite(directions).all(axis=1) & lens.sees(directions)]
    if not len(directions):
        return math.inf
    predicted, jacobian = lens.project_with_jacobian(directions)
    rows = jacobian[:, :, 6:15].reshape(-1, 9)
    covariance = solution.covariance[LENS, LENS] + lenses.stray(lens)[LENS, LENS]
    misses = (calibration.project(directions) - predicted).ravel()
    spread = rows @ covariance @ rows.T + np.eye(len(rows)) * (1e-3 * lens.K.item(0)) ** 2
    return float(misses @ np.linalg.solve(spread, misses))


def implausibility(lens: Lens, image_size: tuple[int, int]) -> str | None:
    """What is wrong with a calibration on its face, if anything."""
    fx, _, cx, _, fy, cy = lens.K.ravel().tolist()[:6]
    width, height = image_size
    if max(abs(cx / width - 0.5), abs(cy / height - 0.5)) > _FAR_OFF_CENTRE:
        return (
            f"its principal point ({cx:.0f}, {cy:.0f}) is far from the middle of a "
            f"{width}x{height} image (made for another size, or cropped with no ROI?)"
        )
    corner = math.hypot(width / fx, height / fy) / 2
    if lens.model != EQUIDISTANT and 3 * corner * math.hypot(*lens.D[2:4]) > _MOST_TANGENTIAL:
        return "its tangential terms are beyond any real lens (a fisheye's, under the wrong model?)"
    return None
