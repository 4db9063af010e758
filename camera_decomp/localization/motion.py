"""The odometry factor: the base's motion from one pose to the next, and its residual."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array
from ..geometry.linear import outer
from . import twists

ERRORS = 3  # the scale of distance, the scale of turning, and a steady curve in radians a metre
# The sources of drift, with their sigmas after a metre of travel, in metres or radians. The first
# three are those of wheels, and the others those of an odometry in six degrees of freedom.
DRIFT_SIGMAS = {
    "wheel_shift": 0.008,
    "wheel_turn": 0.008,
    "floor": 0.0005,
    "free_shift": 0.03,
    "free_turn": 0.008,
    "free_tilt": 0.002,
}
SOURCES = len(DRIFT_SIGMAS)
_METRES_A_RADIAN = 0.5  # turning on the spot rolls the wheels this far
_METRES_A_SECOND = 0.2  # a visual odometry drifts at rest as it does at this speed
_SIDEWAYS = 0.3  # a wheel's error across its path, as a share of that along it
_FLOOR_LENGTH_M = 2.0  # the floor's height errs as its slope does over this length
_LEAST = 1e-9 * np.eye(6)  # square metres and radians: no robot stands so still
_EYE = np.eye(3)


class Displacement(NamedTuple):
    """Steps of odometry, summed. Twists are in the frame at the end. May be a stack of motions.

    Attributes:
        T: (4, 4), the end in the frame of the start.
        by_errors: (6, ERRORS + 1); with the odometry's errors and then a 1, the twist to add.
        drifts: (SOURCES + 1, 6, 6), each source's covariance; then that of jumps and slips.
        travel_m: the path's length, with turns counted as the wheels roll.
    """

    T: Array
    by_errors: Array
    drifts: Array
    travel_m: float = 0.0

    @classmethod
    def of_step(
        cls, twist: Array, seconds: float, up: Array, wheels: bool, errors: Array, variances: Array
    ) -> "Displacement":
        """A step that is short enough to be an arc, corrected by the `errors` known so far."""
        turn, shift, vertical = twist[:3], twist[3:], outer(up)
        distance = math.sqrt(shift @ shift)
        travel = distance + _METRES_A_RADIAN * math.sqrt(turn @ turn)
        by_errors, drifts = np.zeros((6, ERRORS + 1)), np.zeros((SOURCES + 1, 6, 6))
        by_errors[3:, 0], level = shift, _EYE - vertical
        if wheels:
            by_errors[:3, 1], by_errors[:3, 2] = turn, up * shift[0]
            each = (variances[:3] * travel).tolist()
            drifts[0, 3:, 3:] = each[0] * (
                outer(shift) / (distance**2 + 1e-12) + _SIDEWAYS**2 * level
            )
            drifts[1, :3, :3], drifts[2, :3, :3] = each[1] * vertical, each[2] * level
            drifts[2, 3:, 3:] = each[2] * _FLOOR_LENGTH_M**2 * vertical
        else:
            each = (variances[3:] * (travel + _METRES_A_SECOND * seconds)).tolist()
            drifts[3, 3:, 3:] = each[0] * _EYE
            drifts[4, :3, :3], drifts[5, :3, :3] = each[1] * vertical, each[2] * level
        correction = by_errors[:, :-1] @ errors
        by_errors[:, -1] = -correction
        return cls(twists.exp(twist + correction), by_errors, drifts, travel)

    @classmethod
    def stacked(cls, several: Sequence["Displacement"]) -> "Displacement":
        T, by_errors, drifts, travels_m = zip(*several)
        return cls(np.array(T), np.array(by_errors), np.array(drifts), sum(travels_m))

    def then(self, later: "Displacement") -> "Displacement":
        if self is STILL or later is STILL:
            return later if self is STILL else self
        A = twists.adjoint(twists.inverted(later.T))
        return Displacement(
            self.T @ later.T,
            A @ self.by_errors + later.by_errors,
            A @ self.drifts @ A.T + later.drifts,
            self.travel_m + later.travel_m,
        )

    def loosened(self, covariance: Array) -> "Displacement":
        drifts = self.drifts.copy()
        drifts[-1] += covariance
        return self._replace(drifts=drifts)

    def corrected(self, errors: Array) -> Array:
        return self.T @ twists.exp(self.by_errors[:, :-1] @ errors + self.by_errors[:, -1])

    @property
    def covariance(self) -> Array:
        return self.drifts.sum(axis=-3) + _LEAST


STILL = Displacement(np.eye(4), np.zeros((6, ERRORS + 1)), np.zeros((SOURCES + 1, 6, 6)))


def linearise_motions(motions: Displacement, poses: Array, errors: Array) -> Array:
    """For a stack of K motions between K + 1 poses: (K, 6, 6 + 6 + ERRORS + 1).

    The columns are the derivatives by the earlier pose's twist, by the later one's and by the
    odometry's errors, then the residual. They are not whitened.
    """
    expected = motions.T @ twists.exp_each(motions.by_errors @ np.append(errors, 1))
    backwards = twists.inverted_each(poses[1:]) @ poses[:-1]
    misses = twists.log_each(backwards @ expected)
    by_later = twists.log_slopes(-misses)
    by_earlier = -by_later @ twists.adjoint_each(backwards)
    by_errors = -twists.log_slopes(misses) @ motions.by_errors[:, :, :-1]
    return np.concatenate([by_earlier, by_later, by_errors, misses[:, :, None]], axis=2)


def loose(turn: float, shift: float, up: Array | None = None) -> Array:
    """A twist's covariance from two sigmas: on the floor whose normal is `up`, or in any way."""
    covariance = np.zeros((6, 6))
    covariance[:3, :3] = turn**2 * (_EYE if up is None else outer(up))
    covariance[3:, 3:] = shift**2 * (_EYE if up is None else _EYE - outer(up))
    return covariance
