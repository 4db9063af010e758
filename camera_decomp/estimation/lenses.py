"""What is believed of a lens before it has been seen through, and where to start looking for it."""

import math

import numpy as np

from ..geometry.arrays import Array
from ..geometry.lens import EQUIDISTANT, PLUMB_BOB, Lens
from ..geometry.linear import row_squares
from ..geometry.view import middle_row
from .model import CAMERA, COLUMNS, ROWS, SHUTTER, SKEW, Prior

# Standard deviations over ordinary cameras. The distortion's terms are in ROS's order.
_DISTORTION = {PLUMB_BOB: (0.3, 0.3, 0.002, 0.002, 0.2), EQUIDISTANT: (0.1, 0.05, 0.02, 0.005, 1)}
_FOCAL = 0.7  # of log f
_ASPECT = 0.004  # of log(fy / fx): pixels are square, but a resized picture's sides are rounded
_CENTRE = 0.025  # a share of the image's width
_SKEW, _READOUT_S = 0.1, 0.025
_SQUEEZED, _CROPPED = 0.2, 0.3  # _ASPECT and _CENTRE, for a picture that was edited
_WIDE_RAD = 1.3  # from the axis; only a fisheye sees so far
_NARROW_RAD = 0.8  # this near to the axis, plumb_bob follows a fisheye to 0.25 px at f = 900
FISHEYE_COST = 12.0  # the chi-square that a fisheye must gain to be preferred
_FISHEYE_FOCAL = 0.35  # of the width: about 165 degrees across


def spread(lens: Lens, focal: float, aspect: float, centre_px: float, distortion: float) -> Array:
    """A covariance of the camera's unknowns. `distortion` is a share of an ordinary lens's."""
    terms = distortion * np.array(_DISTORTION.get(lens.model, _DISTORTION[PLUMB_BOB]))
    sigmas = np.array([0.0, aspect, centre_px, centre_px, *terms, 0.0, 0.0, 0.0])
    covariance = np.diag(sigmas**2)
    covariance[:2, :2] += focal**2
    return covariance


def pinhole(focal: float, centre: Array, model: str = PLUMB_BOB, aspect: float = 1.0) -> Lens:
    K = np.array([[focal, 0, centre[0]], [0, aspect * focal, centre[1]], [0, 0, 1.0]])
    return Lens(K, np.zeros(4 if model == EQUIDISTANT else 5), model)


def around(lens: Lens, covariance: Array) -> Prior:
    """A prior centred on `lens`, with square axes and a global shutter held until disproved."""
    covariance, held = covariance.copy(), np.zeros(CAMERA, dtype=bool)
    covariance[SKEW, SKEW] = _SKEW**2
    covariance[ROWS, ROWS] = covariance[COLUMNS, COLUMNS] = _READOUT_S**2
    held[SKEW] = held[SHUTTER] = True
    return Prior(np.append(lens.terms, [0.0, 0.0]), covariance, held)


class Sensor:
    """The image as far as it is known: its width and middle, and how sure the middle is."""

    def __init__(self, image_size: tuple[int, int] | None, uv: Array, pixel: float = 1.0) -> None:
        """`uv` (N, 2) are pixels that were seen, which stand in for a size that is not known, or
        that most of them lie outside."""
        if image_size is None or (middle_row(uv) > image_size).any():
            low, high = uv.min(axis=0), uv.max(axis=0)
            self.width = float(max(*(high - low), *np.abs(high + low), pixel))
            self.middle, self._middle_sigma = (low + high) / 2, 0.5 * self.width
        else:
            self.width = float(max(image_size))
            self.middle = (np.array(image_size) - 1) / 2
            self._middle_sigma = _CENTRE * self.width

    def ordinary(self, like: Lens | None = None, model: str = PLUMB_BOB) -> tuple[Lens, Prior]:
        """A centred lens with square pixels, and its prior; mirrored if `like` is."""
        focal = self.width * (_FISHEYE_FOCAL if model == EQUIDISTANT else 1.0)
        aspect = 1.0 if like is None else math.copysign(1.0, like.K.item(4))
        lens = pinhole(focal, self.middle, model, aspect)
        return lens, around(lens, spread(lens, _FOCAL, _ASPECT, self._middle_sigma, 1.0))

    def centred(self, like: Lens, zoom: float, model: str) -> Lens:
        """With `zoom` times the focal length of `like`, and no distortion."""
        fx, fy = like.K.item(0), like.K.item(4)
        return pinhole(zoom * fx, self.middle, model, math.copysign(1.0, fy))

    def is_wide(self, lens: Lens) -> bool:
        """Whether the image's corners would lie where only a fisheye sees."""
        return math.hypot(*self.middle) > _WIDE_RAD * lens.K.item(0)

    def may_be_fisheye(self, lens: Lens, focal_sigma: float, uv: Array) -> bool:
        """Whether a fisheye could explain pixels (N, 2) in a way that a plumb_bob `lens` cannot."""
        widest_rad = math.sqrt(row_squares(uv - lens.K[:2, 2]).max()) / lens.K.item(0)
        return self.is_wide(lens) or widest_rad * (1 + 3 * focal_sigma) > _NARROW_RAD

    def unusual(self, like: Lens) -> tuple[Lens, Prior]:
        """A lens near to `like`, with the prior for a cropped image or pixels not square."""
        fx, _, cx, _, fy, cy = like.K.ravel().tolist()[:6]
        lens = pinhole(fx, np.array([cx, cy]), learnable(like.model), fy / fx)
        centre_px = _CROPPED * max(self.width, fx / 3)
        return lens, around(lens, spread(lens, _FOCAL, _SQUEEZED, centre_px, 1.0))


def learnable(model: str) -> str:
    return model if model == EQUIDISTANT else PLUMB_BOB


def recast(lens: Lens, model: str, uv: Array) -> Lens:
    """The lens of another `model` that bends the rays of pixels `uv` (N, 2) most nearly alike."""
    directions = lens.directions(uv)
    directions = directions[np.isfinite(directions).all(axis=1) & (directions[:, 2] > 0.2)]
    fx, _, cx, _, fy, cy = lens.K.ravel().tolist()[:6]
    other = pinhole(fx, np.array([cx, cy]), model, fy / fx)
    if not len(directions):
        return other
    predicted, jacobian = other.project_with_jacobian(directions)
    sigmas = np.array(_DISTORTION[model])
    rows = jacobian[:, :, 10:15].reshape(-1, 5) * sigmas / (1e-3 * fx)
    misses = (lens.project(directions) - predicted).ravel() / (1e-3 * fx)
    step = np.zeros(10)
    step[4:9] = sigmas * np.linalg.solve(rows.T @ rows + np.eye(5), rows.T @ misses)
    return other.moved(step)


def stray(lens: Lens) -> Array:
    """The covariance by which a real lens strays from any one model, from frame to frame."""
    return spread(lens, 0.004, 0.001, 0.004 * lens.K.item(0), 0.08)


def zoom(lens: Lens, size: float = 0.3) -> Array:
    """The covariance of a zoom. The focal length may be anything; the rest moves with `size`."""
    return spread(lens, 0.5, 0.0, 0.01 * size * lens.K.item(0), size)


def zoomed(before: Lens, after: Lens) -> Array:
    """The same, once one frame has put the lens at `after`."""
    gap = after.terms - before.terms
    covariance = zoom(before, 0.03 + abs(gap[0]) / 2)
    covariance[4:9, 4:9] += np.diag(gap[4:9] ** 2)
    return covariance


def swap(lens: Lens) -> Array:
    """The covariance of a change to another lens, or of a calibration that is another's."""
    return spread(lens, 0.5, 0.03, 0.1 * lens.K.item(0), 1.0)
