"""The map's frame: that of one tag, or of the parts that were already known."""

import math
from typing import Any

import numpy as np

from ..geometry.arrays import Array
from ..geometry.rigid import rigid_fit
from ..geometry.rotations import cross_matrices, vector_from_rotation
from .adjustment import Anchor
from .sightings import pose_of

# The origin tag's right, up and normal as columns. z is up, and x leaves a wall or runs right.
ORIGIN_AXES = {"floor": np.eye(3), "wall": np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])}
# How well a part is placed when its file does not say: a share of its size, and an angle.
_SHIFT_SIZES, _TURN_RAD = 0.1, math.radians(2)
_MISPLACED = 30.0  # chi-square on six degrees of freedom


def anchor_of(part: Any) -> Anchor:
    shift, turn = part.sigmas
    shift = _SHIFT_SIZES * side_m(part) if math.isnan(shift) else shift
    covariance = np.diag(np.repeat([_TURN_RAD if math.isnan(turn) else turn, shift], 3) ** 2)
    return Anchor(*pose_of(part.placement), covariance)


def side_m(part: Any) -> float:
    return float(np.linalg.norm(part.points - part.points.mean(axis=0), axis=1).max()) * math.sqrt(
        2
    )


def onto(parts: list[Any], R: Array, center: Array) -> tuple[Array, Array]:
    """The rigid motion that takes `parts` from the poses (R, center) to where they are drawn."""
    return rigid_fit(points_at(parts, R, center), np.vstack([part.points for part in parts]))


def most_misplaced(parts: list[Any], R: Array, center: Array, covariances: Array) -> int | None:
    """The part that lies furthest beyond its tolerance and the survey's own (N, 6, 6), once the
    others are fitted to their drawing; or None."""
    scores = []
    for index, part in enumerate(parts if len(parts) > 2 else []):
        others = np.arange(len(parts)) != index
        turn, shift = onto(parts[:index] + parts[index + 1 :], R[others], center[others])
        anchor = anchor_of(part)
        twist = vector_from_rotation(turn @ R[index] @ anchor.R.T)
        miss = np.concatenate([twist, turn @ center[index] + shift - anchor.center])
        # Even an exact part gets the usual room, since the others' fit has its errors too.
        usual = np.repeat([_TURN_RAD, _SHIFT_SIZES * side_m(part)], 3)
        room = anchor.covariance + covariances[index] + np.diag(usual**2)
        scores.append(miss @ np.linalg.solve(room, miss))
    return int(np.argmax(scores)) if scores and max(scores) > _MISPLACED else None


def relative_covariances(covariance: Array, center: Array, reference: dict[int, Array]) -> Array:
    """Each part's (6, 6) covariance in the frame of the rigid fit of the `reference` parts.

    `covariance` is (6 P, 6 P), and `reference` maps a part's place in it to its points. With no
    reference, the frame stays the solver's.
    """
    count = len(center)
    blocks = covariance.reshape(count, 6, count, 6)[np.arange(count), :, np.arange(count)]
    if not reference:
        return blocks
    middle = np.vstack(list(reference.values())).mean(axis=0)
    normal, pulls = np.zeros((6, 6)), np.zeros((6, count, 6))
    for slot, points in reference.items():
        whole = _motion(points - middle).reshape(-1, 6)
        normal += whole.T @ whole
        pulls[:, slot] = whole.T @ _motion(points - center[slot]).reshape(-1, 6)
    frame = np.linalg.solve(normal, pulls.reshape(6, -1))  # the fit's motion, by each part's
    carried = np.concatenate([np.tile(np.eye(3, 6), (count, 1, 1)), _motion(center - middle)], 1)
    across = frame @ covariance
    cross = carried @ across.reshape(6, count, 6).swapaxes(0, 1)
    common = carried @ (across @ frame.T) @ carried.swapaxes(1, 2)
    return blocks - cross - cross.swapaxes(1, 2) + common


def _motion(arms: Array) -> Array:
    """(N, 3, 6): how points move with a small turn and a shift."""
    return np.concatenate([cross_matrices(-arms), np.tile(np.eye(3), (len(arms), 1, 1))], axis=2)


def points_at(parts: list[Any], R: Array, center: Array) -> Array:
    drawn = [pose_of(part.placement) for part in parts]
    return np.vstack(
        [
            (part.points - was_center) @ was_R @ now_R.T + now_center
            for part, (was_R, was_center), now_R, now_center in zip(parts, drawn, R, center)
        ]
    )
