"""The bounded set of views that the model is learned from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.arrays import Array
from ..geometry.lens import Lens
from ..geometry.linear import mean_row
from ..geometry.view import scatter
from .model import Pose
from .observation import Observation
from .parts import matched

MOST_KEYFRAMES = 48
# Two views are nearly the same if one has slid by less than this share of the focal length, and
# changed shape by less than this share of its size. Their mean is a true view to 0.01 px.
SLIDE, RESHAPE = 0.025, 0.035
_ONES = np.ones(3)
_BETTER = 1.8  # how much more a view must be worth than the one that it replaces


@dataclass(eq=False)
class Keyframe:
    """The mean of `frames` frames in a row. `pose` and `sway` (3,) were found under `lens`."""

    observation: Observation
    pose: Pose
    sway: Array
    lens: Lens
    frames: int

    @cached_property
    def strength(self) -> float:
        """Roughly how much it tells: a near view, of many points and frames, tells most."""
        return scatter(self.observation.uv) * math.sqrt(self.frames * len(self.observation))

    @cached_property
    def place(self) -> Array:
        """(1, 13): its rotation, centre and range."""
        center, reach = self.pose.center(self.observation.origin), math.hypot(*self.pose.t)
        return np.concatenate([self.pose.R.ravel(), center, [reach]])[None]


class Keyframes:
    """Chosen for variety. A view that is already here adds nothing, however long it is held."""

    def __init__(self) -> None:
        self.each: list[Keyframe] = []
        self._places: Array | None = None
        self._least: tuple[int, float] | None = None

    def __len__(self) -> int:
        return len(self.each)

    def move(self, keyframes: list[Keyframe], poses: Pose, sways: Array, lens: Lens) -> None:
        for keyframe, R, t, sway in zip(keyframes, *poses, sways):
            keyframe.pose, keyframe.sway, keyframe.lens = Pose(R, t), sway, lens
            keyframe.__dict__.pop("place", None)
        self._places = self._least = None

    def wants(self, new: Keyframe) -> bool:
        """Whether such a view would be worth the place of another, where there is no room."""
        if len(self.each) < MOST_KEYFRAMES:
            return True
        if self._least is None:
            apart = _distances(self._placed(), self._placed())
            np.fill_diagonal(apart, np.inf)
            worth = apart.min(axis=1) * [key.strength for key in self.each]
            self._least = int(worth.argmin()), float(worth.min())
        gap = _distances(new.place, self._placed()).min()
        return bool(gap * new.strength > _BETTER * self._least[1])

    def offer(self, new: Keyframe) -> bool:
        """Returns whether it was kept."""
        nearest, focal_px = [], new.lens.K.item(0)
        if self.each:
            nearest = _distances(new.place, self._placed())[0].argsort()[:2].tolist()
            nearest = sorted({*nearest, len(self.each) - 1}, reverse=True)
        twin = next(
            (n for n in nearest if _same_view(self.each[n].observation, new.observation, focal_px)),
            None,
        )
        if twin is not None:
            if new.frames < 2 * self.each[twin].frames:
                return False
            del self.each[twin]
        elif not self.wants(new):
            return False
        elif self._least is not None:
            del self.each[self._least[0]]
        self.each.append(new)
        self._places = self._least = None
        return True

    def _placed(self) -> Array:
        if self._places is None:
            self._places = np.concatenate([key.place for key in self.each])
        return self._places


def _distances(some: Array, others: Array) -> Array:
    """Between each of two stacks of places, in radians of turn and shares of the range."""
    apart = some[:, None, 9:12] - others[:, 9:12]
    squares, turns = (apart * apart).dot(_ONES), np.abs(3 - some[:, :9].dot(others[:, :9].T))
    return np.sqrt(turns + squares / (some[:, 12:] * others[:, 12]))


def _same_view(kept: Observation, new: Observation, focal_px: float) -> bool:
    """Judged by the pixels, since a still camera's pose wanders while the lens is in doubt."""
    if not set(new.parts.tolist()) <= set(kept.parts.tolist()):
        return False
    here, shared = matched(kept.keys, new.keys)
    if np.count_nonzero(shared) < 0.4 * len(new):
        return False
    slid, reshaped = slide_and_reshape((new.uv - kept.uv.take(here, 0)).compress(shared, 0))
    return (
        slid < (0.75 * SLIDE * focal_px) ** 2
        and reshaped < (0.75 * RESHAPE) ** 2 * scatter(kept.uv) + new.pixel**2
    )


def slide_and_reshape(moves: Array) -> tuple[float, float]:
    """The squares of the pixels' mean move, and of what is left of `moves` (N, 2) without it."""
    right, down = mean_row(moves).tolist()
    slid, flat = right**2 + down**2, moves.ravel()
    return slid, float(flat.dot(flat)) / len(moves) - slid
