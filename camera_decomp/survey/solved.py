"""A solved map, as a walk or a drive leaves it: in the solver's frame, with what was left out."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.calibration import Calibration
from ..geometry.errors import CameraDecompError

MAX_TAGS = 600  # the solvers' matrices grow with the square of this
TWICE, MOVED, FLIPPED, RARE = "twice", "moved", "flipped", "rare"
REAL_SHARE = 0.05  # of an id's sightings; fewer may all be misreads
_OTHER_FOCAL = 0.015
# Blur shifts every edge of every tag alike, by about this much. That passes for the map's scale,
# and no number of views averages it out.
_BLEED_PX = 0.04


class UnlinkedError(CameraDecompError):
    """Nothing ties one tag to another."""


class MovingTagsError(CameraDecompError):
    """The tags do not keep their places among each other."""


class Evidence(NamedTuple):
    """For each sighting that was used: its part's number, its RMS error, its side, and the
    camera's centre."""

    part: Array
    miss_px: Array
    side_px: Array
    viewpoint: Array


@dataclass
class Omissions:
    """Parts are given by their numbers.

    Attributes:
        left_out: for each part that is not to be trusted, the reason.
        groups: the parts of each group that nothing links to the map, the largest first.
        misread, strays: how many sightings were dropped, as perhaps another tag's or as bad.
        restless: parts whose last views were dropped: too few to prove that they moved.
        hinges: parts that join two halves of the map by their id alone.
        misplaced: known parts that are not where their file has them, and so do not fix the frame.
    """

    left_out: dict[int, str] = field(default_factory=dict)
    groups: list[list[int]] = field(default_factory=list)
    misread: int = 0
    strays: int = 0
    restless: set[int] = field(default_factory=set)
    hinges: set[int] = field(default_factory=set)
    misplaced: set[int] = field(default_factory=set)


class LearnedLens(NamedTuple):
    """`focal_sigma` is a share of the focal length, and 0 if the calibration was held. `misfit`
    is the given calibration, if it did not fit and was set aside."""

    calibration: Calibration
    focal_sigma: float
    misfit: Calibration | None = None


@dataclass(frozen=True, eq=False)
class Solved:
    """P parts, in the order of their `numbers`.

    Attributes:
        R, center: (P, 3, 3) and (P, 3), each one's frame in the map.
        scales: (P,) each one's size over the stated one; 1 unless it had to be measured.
        covariance: (6 P, 6 P), of a turn about each centre and a shift, along the map's axes.
        views: (P,) how many frames show each.
        path: (N, 3) where the views were taken.
        lenses: by the cameras' names.
        level: whether odometry has made z the vertical.
        scale: what every length has been multiplied by, to fit a measure of the site.
    """

    numbers: Array
    R: Array
    center: Array
    scales: Array
    covariance: Array
    views: Array
    evidence: Evidence
    path: Array
    lenses: dict[str, LearnedLens]
    omissions: Omissions
    level: bool = False
    scale: float = 1.0

    @property
    def scale_sigma(self) -> float:
        return 2 * _BLEED_PX / float(np.median(self.evidence.side_px))

    @property
    def print_scale(self) -> float:
        """The tags' sizes over the stated ones, where blur alone cannot explain the `scale`."""
        return self.scale if abs(self.scale - 1) > 3 * self.scale_sigma else 1.0

    def moved(self, turn: Array, shift: Array, scale: float = 1.0) -> "Solved":
        """With each point x at `scale * turn @ x + shift`."""

        def carried(points: Array) -> Array:
            return scale * points @ turn.T + shift

        both, count = np.kron(np.diag([1, scale]), turn), len(self.numbers)
        covariance = both @ (self.covariance.reshape(-1, 6) @ both.T).reshape(count, 6, -1)
        return replace(
            self,
            R=turn @ self.R,
            center=carried(self.center),
            covariance=covariance.reshape(6 * count, -1),
            evidence=self.evidence._replace(viewpoint=carried(self.evidence.viewpoint)),
            path=carried(self.path),
            scale=scale * self.scale,
        )

    def slots(self, numbers: list[int]) -> Array:
        return self.numbers.searchsorted(numbers)


def is_other_focal(gap: float, sigma: float) -> bool:
    """Whether a calibration's focal length, this share from the views', is surely wrong, and by
    enough to matter."""
    return abs(gap) > max(_OTHER_FOCAL, 3 * sigma)


def is_real(support: Array, part: Array, fewest: int) -> Mask:
    """Which places are no misread, from each one's count of sightings and its part.

    A part's commonest place is real. So is another that is seen half as often, or that has both
    `fewest` sightings and a fair share.
    """
    most = np.zeros(part.max() + 1)
    np.maximum.at(most, part, support)
    enough = np.minimum(np.maximum(fewest, REAL_SHARE * most), most / 2)
    return (support > 0) & (support >= enough[part])


def check_count(tags: int) -> None:
    if tags > MAX_TAGS:
        raise CameraDecompError(
            f"{tags} tags are past the limit of {MAX_TAGS} for one survey: "
            "record a part of the site, then add each other part with --target"
        )
