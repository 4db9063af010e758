"""The one model: a lens, a shutter and a target, and what is believed of them.

Its unknowns stand in one vector: the lens's `terms`, the readout times along the rows and along the
columns, then each part's terms.
"""

from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.lens import Lens
from ..geometry.linear import inverse_within, scaled_inverse
from ..geometry.rotations import cross_matrices, rotation_from_vector, rotations_from_vectors
from .parts import RIGID, STRAIN, TERMS, Mounting, Parts

LENS, SKEW, SHUTTER, CAMERA = slice(0, 9), 9, slice(10, 12), 12
ROWS, COLUMNS = 10, 11  # a picture that was turned has its shutter run along the columns
GLOBAL = (0.0, 0.0)
OWN = 9  # unknowns of each view: its turn, its shift, and the error in its rate of turn
_GAUGE_RAD = 1e-5  # how firmly the world is tied to the rigid fit


@dataclass(frozen=True, eq=False)
class Model:
    """Attributes:
    readouts_s: from the top row to the bottom, and from the left column to the right. One is zero.
    terms: a row for each of `parts`; by default, their priors' means.
    """

    lens: Lens
    readouts_s: tuple[float, float] = GLOBAL
    parts: Parts = field(default_factory=Parts)
    terms: Array = field(default_factory=lambda: np.empty((0, RIGID)))

    def __post_init__(self) -> None:
        if len(self.terms) < len(self.parts):
            object.__setattr__(self, "terms", self.parts.means())

    @property
    def readout_s(self) -> float:
        return self.readouts_s[0] + self.readouts_s[1]

    @property
    def shutter_axis(self) -> int:
        """0 for rows, which is also what is expected of a shutter not yet seen to roll, or 1."""
        return int(self.readouts_s[1] != 0)

    @cached_property
    def vector(self) -> Array:
        return np.concatenate([self.lens.terms, self.readouts_s, self.terms.ravel()])

    def moved(self, step: Array) -> "Model":
        lens = self.lens.moved(step) if any(step[:ROWS].tolist()) else self.lens
        terms = self.terms
        if len(step) > CAMERA:
            terms = terms + step[CAMERA:].reshape(terms.shape)
        readouts_s = self.readouts_s[0] + step.item(ROWS), self.readouts_s[1] + step.item(COLUMNS)
        return Model(lens, readouts_s, self.parts, terms)

    def with_parts(self, parts: Parts) -> "Model":
        """Other parts; those already here stay where they were learned to be."""
        if parts.each == self.parts.each:
            return self
        terms, shared = parts.means(), min(parts.width, self.parts.width)
        for slot, (part, was) in enumerate(zip(parts.each, self.parts.slots(parts.ids).tolist())):
            if was >= 0 and part.pivot is self.parts.each[was].pivot:
                terms[slot, :shared] = self.terms[was, :shared]
            elif was >= 0:  # about a new pivot
                turn, shift = self.terms[was, :3], self.terms[was, 3:6]
                arm = part.pivot - self.parts.pivots[was]
                terms[slot, :6] = *turn, *(shift + np.cross(turn, arm))
                if part.is_board and shared == TERMS:
                    terms[slot, STRAIN] = self.terms[was, STRAIN]
        return replace(self, parts=parts, terms=terms)

    def built(self, xyz: Array, part_ids: Array) -> Array:
        """Where drawn points (N, 3) really are."""
        if not len(self.parts):
            return xyz
        return xyz + Mounting(self.parts, xyz, self.parts.slots(part_ids)).place(self.terms)[0]


class Pose(NamedTuple):
    """optical = R @ (world - origin) + t, for a view's own origin. May be a stack of poses."""

    R: Array
    t: Array

    @classmethod
    def at(cls, origin: Array, R: Array, center: Array) -> "Pose":
        return cls(R, R.dot(origin - center))

    def center(self, origin: Array) -> Array:
        return origin - self.t.dot(self.R)

    def through(self, was: Lens, lens: Lens) -> "Pose":
        """The pose that keeps the points at about their pixels, when `was` becomes `lens`."""
        if lens is was:
            return self
        right, down = ((was.K[:2, 2] - lens.K[:2, 2]) / lens.K.diagonal()[:2]).tolist()
        turn = rotation_from_vector(np.array([-down, right, 0.0]))
        return Pose(turn @ self.R, (self.t * (1, 1, lens.K.item(0) / was.K.item(0))) @ turn.T)

    def moved(self, step: Array) -> "Pose":
        """After a turn about the camera and a shift, both in the optical frame.

        The points turn about their own origin, and range changes by a factor. To first order that
        is the same, and it follows the curved valleys that a distant view's errors lie along.
        """
        if self.t.ndim == 1:  # the same in plain numbers, which is five times quicker for one pose
            (a, b, c, right, down, away), (x, y, z) = step[:6].tolist(), self.t.tolist()
            away += a * y - b * x
            farther = min(away / z, 2.0) if z > 0.7 * max(abs(x), abs(y)) else 0.0
            away *= 1 + farther * (0.5 + farther / 6)
            t = np.array([x + right + b * z - c * y, y + down + c * x - a * z, z + away])
            return Pose(rotation_from_vector(step[:3]).dot(self.R), t)
        turn, t = step[:, :3], self.t
        shift = step[:, 3:6] + (cross_matrices(turn) @ t[:, :, None])[:, :, 0]
        depth = np.where(t[:, 2] > 0.7 * np.abs(t).max(axis=1), t[:, 2], np.inf)
        farther = np.minimum(shift[:, 2] / depth, 2.0)
        shift[:, 2] *= 1 + farther * (0.5 + farther / 6)
        return Pose(rotations_from_vectors(turn) @ self.R, t + shift)


@dataclass(frozen=True, eq=False)
class Prior:
    """What is believed of the camera before any keyframe. Each part carries its own prior.

    Attributes:
        mean, covariance: of the first CAMERA unknowns.
        held: which of them stay as they are: a calibration, no skew, a global shutter.
        rigid_world: whether the world is the rigid fit of the built parts to the drawn ones. If
            not, the parts' priors and the exact points decide where it is.
    """

    mean: Array
    covariance: Array
    held: Mask
    rigid_world: bool = True

    def holding(self, which: int | slice, held: bool) -> "Prior":
        mask = self.held.copy()
        mask[which] = held
        return replace(self, held=mask)

    def is_like(self, other: "Prior") -> bool:
        return all(map(np.array_equal, astuple(self), astuple(other)))

    def with_lens(self, source: "Prior") -> "Prior":
        """With the lens free, and believed to be as in `source`."""
        mean, covariance = self.mean.copy(), self.covariance.copy()
        covariance[LENS] = covariance[:, LENS] = 0.0
        mean[LENS], covariance[LENS, LENS] = source.mean[LENS], source.covariance[LENS, LENS]
        return replace(self, mean=mean, covariance=covariance).holding(LENS, False)

    def on(self, parts: Parts) -> tuple[Array, Array, Mask]:
        """The whole vector's mean, its information matrix, and which unknowns are free."""
        size = CAMERA + parts.width * len(parts)
        information = np.zeros((size, size))
        camera = self.covariance
        information[:CAMERA, :CAMERA] = inverse_within(camera, camera.diagonal() > 0)
        for slot, part in enumerate(parts.each):
            information[block(parts, slot), block(parts, slot)] = part.information
        free = information.diagonal() != 0
        free[:CAMERA] &= ~self.held
        mean = np.concatenate([self.mean, parts.means().ravel()])
        if self.rigid_world and len(parts):
            # The priors keep their say on the target's shape, and lose it on where the whole is.
            whole, gauge, shape = parts.as_a_whole, parts.gauge, information[CAMERA:, CAMERA:]
            pull = shape @ whole
            shape -= pull @ scaled_inverse(whole.T @ pull) @ pull.T
            shape += gauge.T @ gauge / _GAUGE_RAD**2
            mean[CAMERA:] -= whole @ parts.rigid_motion @ mean[CAMERA:]
        return mean, information, free


def block(parts: Parts, slot: int) -> slice:
    """Where a part's own terms stand in the vector of a model that has these `parts`."""
    start = CAMERA + parts.width * slot
    return slice(start, start + len(parts.each[slot].mean))
