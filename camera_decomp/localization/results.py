"""What a Localizer gives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..geometry.arrays import Array
from ..geometry.rotations import quaternion_xyzw
from ..tracking.health import Verdict


@dataclass(frozen=True, eq=False)
class RobotPose:
    """The base in the map, at the latest odometry's `stamp`. With no pose, `reason` says why.

    Attributes:
        R, center: map = R @ base + center.
        covariance: (6, 6) of the centre, then of turns about the map's x, y and z.
        map_from_odom: the rotation and the shift that take the odometry's frame to the map.
    """

    stamp: float | None
    reason: str | None = None
    R: Array | None = None
    center: Array | None = None
    covariance: Array | None = None
    map_from_odom: tuple[Array, Array] | None = None

    @property
    def quaternion_xyzw(self) -> tuple[float, float, float, float] | None:
        return None if self.R is None else quaternion_xyzw(self.R)


class Diagnosis(NamedTuple):
    """`values` are the figures behind the verdict, with their units in their names."""

    verdict: Verdict
    values: dict[str, Any]
