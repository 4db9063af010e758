"""Where one tag puts the robot, with no hint: a flat tag's two poses."""

import math
from contextlib import suppress

import cv2
import numpy as np

from ..geometry.arrays import Array
from ..geometry.rotations import look_at, rotation_from_vector
from . import twists
from .frames import RigFrame
from .motion import loose
from .state import RobotState
from .update import Update, update

UP = np.array([0.0, 0.0, 1.0])
LEVEL_RAD = 0.05  # how far the map's vertical may be from the odometry's
_ANYWHERE = loose(1.5, 10.0)  # radians and metres
_FAR_FROM_LEVEL_RAD = 0.7  # a small tag's tilt errs by less
# REP 103's turn from a camera's body frame to its optical one.
_BODY_FROM_OPTICAL = twists.rigid(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))


def relocate(
    state: RobotState, frame: RigFrame, row: int, up: Array | None
) -> list[tuple[RobotState, Update]]:
    """From the quad in this `row`. `up` is the map's vertical, if the base is to be level.

    `state` has the frame's parts. Its pose is forgotten. Gives each prior, with its update.
    """
    covariance, found = _ANYWHERE, []
    if up is not None:
        covariance = loose(1.5, 0.0, frame.up) + loose(LEVEL_RAD, 10.0)
    for pose in _poses(state, frame, row):
        if up is not None:
            turn = turn_between(pose[:3, :3] @ frame.up, up)
            if turn @ turn > _FAR_FROM_LEVEL_RAD**2:
                continue
            pose = turned_about(frame.seen.pivots[row], turn) @ pose
        with suppress(np.linalg.LinAlgError):
            start = state.placed(pose, covariance)
            result = update(start, frame.seen, frame.sway)
            found += [(start, result)] * bool(result.used[row])
    return found


def is_level_as_body_frame(state: RobotState, frame: RigFrame, row: int) -> bool:
    """Whether the base would be level, were the camera's mount that of its body frame."""
    poses = _poses(state, frame, row, _BODY_FROM_OPTICAL)
    return any(pose[2, :3] @ frame.up > math.cos(_FAR_FROM_LEVEL_RAD) for pose in poses)


def turn_between(one: Array, other: Array) -> Array:
    """The least rotation vector that takes one direction to another."""
    axis = twists.cross(one, other)
    sine = math.sqrt(axis @ axis) + 1e-12
    return axis / sine * math.atan2(sine, one @ other) if sine > 1e-9 or one @ other > 0 else UP * 3


def turned_about(point: Array, turn: Array) -> Array:
    R = rotation_from_vector(turn)
    return twists.rigid(R, point - R @ point)


def flip(pivot: Array, arms: Array, viewpoint: Array, up: Array | None) -> Array:
    """The motion that takes a viewer to a flat part's other pose; about `up` alone, if given."""
    normal, sight = twists.cross(arms[2] - arms[0], arms[3] - arms[1]), viewpoint - pivot
    if up is not None:
        normal, sight = normal - (normal @ up) * up, sight - (sight @ up) * up
    normal = normal * math.copysign(1.0, normal @ sight)
    return turned_about(pivot, 2 * turn_between(sight, normal))


def _poses(
    state: RobotState, frame: RigFrame, row: int, remount: Array | None = None
) -> list[Array]:
    seen, model, terms = frame.seen, state.cameras[frame.camera], state.terms(frame.camera)
    assert model is not None
    # Solved in a view that faces the tag, which a fisheye's rays need.
    directions = model.lens_at(terms).directions(seen.uv[row])
    middle = directions.sum(axis=0)
    facing = look_at(np.zeros(3), middle, np.eye(3)[np.abs(middle).argmin()])
    rays, arms = directions @ facing.T, seen.arms[row]
    if not (rays[:, 2] > 0).all():
        return []
    centre = arms.mean(axis=0)
    _, sizes, axes = np.linalg.svd(arms - centre)
    axes[2] = twists.cross(axes[0], axes[1])
    local, flat = (arms - centre) @ axes.T, sizes[2] < 0.05 * sizes[1]
    local[:, 2] *= not flat
    method = cv2.SOLVEPNP_IPPE if flat else cv2.SOLVEPNP_SQPNP
    points = np.ascontiguousarray(rays[:, :2] / rays[:, 2:])
    try:
        _, turns, shifts, _ = cv2.solvePnPGeneric(
            local, points, np.eye(3), np.zeros(5), flags=method
        )
    except cv2.error:
        return []
    mount = model.mount_at(terms) if remount is None else model.mount_at(terms) @ remount
    from_base = twists.rigid(facing, np.zeros(3)) @ twists.inverted(seen.paths[row] @ mount)
    map_from_part = twists.rigid(axes.T, seen.pivots[row] + centre)
    parts = (twists.rigid(rotation_from_vector(r), t.ravel()) for r, t in zip(turns, shifts))
    return [map_from_part @ twists.inverted(T) @ from_base for T in parts if np.isfinite(T).all()]
