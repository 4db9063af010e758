"""Single markers: found by a search, then followed by their edges and checked by their codes."""

from typing import Any

import numpy as np

from ...geometry.arrays import Array, Gray, Mask
from ...targets import aruco
from ...targets.aruco import Style
from .. import search
from ..detection import distinct
from ..saddles import within
from . import codes
from .edges import bowed_px, refine_quads
from .quads import cell_levels
from .spread import grown, spread_px

_MOST_RESCUES = 6  # with more tags lost at once, a search of the whole image is cheaper
_SMOOTH_PX = 1.0  # a greater change of speed in one frame is a jolt, and is not carried on
_FOLLOWED_PX = 0.2  # a followed tag's guess errs to no side, so it need not be refined so far
_BOW_GAIN = 0.25  # a bow changes slowly, so each frame's measure of it counts for this much
_SPREAD_EVERY, _NEW_SPEED_PX = 5, 2.0  # frames; and the change of speed that cuts them short
_NEARBY_PX, _NEARBY = 24, 0.5  # how far a lost tag is sought, and more by this share of its width
_LEAVING_PX = 4  # from the image's rim
_UNMEASURED: tuple[list[int], Array, int, Array] = [], np.empty(0), 0, np.empty(0)


class TagFollower:
    """The tags of one style that are in view: their `ids`, and their outlines `quads` (N, 4, 2)."""

    def __init__(self, style: Style) -> None:
        self.style, self.series = style, aruco.series(style.family)
        self._cells, self._outer = aruco.square_cells(style.family), aruco.outer_cells(style.family)
        self._white_border = style.inverted != bool(self._outer)
        self._width = width = self._cells + 2 * self._outer
        self._most_misread = codes.most_misread(style.family)
        codes.signs(style.family)  # made now, not in the first frame
        self.ids: list[int] = []
        self.quads = self._velocities = np.empty((0, 4, 2))
        self._acceleration: Array | float = 0.0  # the corners' mean, since each one's is noisy
        self._bends, self._bows = np.empty((0, 4, 3)), np.empty((0, 4))
        self._white = np.empty((0, width**2), bool)
        self._means = np.empty((0, width**2, 2))
        self._spread = _UNMEASURED
        self._rough = True  # whether the last frame's guesses were far out
        self._lost_at: dict[int, Array] = {}  # the last corners of those lost in this frame

    def follow(self, gray: Gray) -> bool:
        """Move to the next frame. A tag that is not where its motion puts it is sought nearby.

        Returns whether every tag was kept, apart from those that left the image.
        """
        self._lost_at = {}
        if not self.ids:
            return True
        before, ids, steady = self.quads, self.ids, self.quads + self._velocities
        guesses = steady + self._acceleration
        self.quads, self._bends, bows, _, settled = refine_quads(
            gray,
            guesses,
            self._cells,
            self._white_border,
            self._any_bends(),
            _FOLLOWED_PX,
            self._rough,
        )
        self._rough = bool(np.count_nonzero(np.abs(self.quads - guesses) > 2 * _FOLLOWED_PX))
        self._velocities = self.quads - before
        self._bows += _BOW_GAIN * (bows - self._bows)
        kept = settled & self._reads_right(gray)
        if kept.all():
            change = (self.quads - steady).sum(axis=(0, 1)) / (4 * len(ids))
            self._acceleration = change if change @ change < _SMOOTH_PX**2 else 0.0
            return True
        lost = np.flatnonzero(~kept)
        self._lost_at = {ids[index]: before[index] for index in lost}
        self.keep(kept)
        rescued, sought = [], lost[_inside(gray, guesses[lost], -_LEAVING_PX)]
        for index in sought if len(lost) <= _MOST_RESCUES else ():
            guess = guesses[index]
            look = search.around(
                guess, _NEARBY_PX + _NEARBY * np.ptp(guess, axis=0).max(), gray.shape
            )
            seen = search.find_markers(gray, self.style, look)
            quads = distinct([quad for tag_id, quad in seen if tag_id == ids[index]])
            if len(quads) == 1:
                rescued.append((ids[index], quads[0]))
        self.add(gray, rescued)
        inside = _inside(gray, guesses, _LEAVING_PX)
        return all(ids[index] in self.ids or not inside[index] for index in lost)

    def add(self, gray: Gray, rough: list[tuple[int, Array]]) -> None:
        """Take up tags that a search found."""
        new = [tag for tag in rough if tag[0] not in self.ids]
        if not new:
            return
        ids, starts = [tag_id for tag_id, _ in new], np.array([quad for _, quad in new])
        quads, bends, bows, found, _ = refine_quads(gray, starts, self._cells, self._white_border)
        velocities = self._velocities_of(ids, quads, found)
        white = (codes.signs(self.style.family)[ids] > 0) != self.style.inverted
        colours = np.stack([white, ~white], axis=2)
        kept = np.concatenate([np.ones(len(self.ids), bool), found])
        self.ids, self._spread = self.ids + ids, _UNMEASURED
        self.quads = np.concatenate([self.quads, quads])
        self._velocities = np.concatenate([self._velocities, velocities])
        self._bends = np.concatenate([self._bends, bends])
        self._bows = np.concatenate([self._bows, bows])
        self._white = np.concatenate([self._white, white])
        self._means = np.concatenate([self._means, colours / colours.sum(axis=1, keepdims=True)])
        self.keep(kept)

    def corners(self, gray: Gray) -> Array:
        """The tags' true corners, which `quads` may lie inside or outside of."""
        if not self.ids:
            return self.quads
        # The spread goes with the light and the motion, so it need not be measured in every frame.
        ids, velocities, age, shifts = self._spread
        if (
            ids != self.ids
            or age == _SPREAD_EVERY
            or np.abs(self._velocities - velocities).max() > _NEW_SPEED_PX
        ):
            square = slice(self._outer, self._outer + self._cells)
            white = self._white.reshape(-1, self._width, self._width)[:, square, square]
            light, bends = white != self._white_border, self._any_bends()
            spread = spread_px(gray, self.quads, light, self._white_border, bends)
            bows = self._bows if bends is None else self._bows * (bends[..., 0] == 0)
            shifts = grown(self.quads, spread - bowed_px(bows)) - self.quads
            velocities, age = self._velocities, 0
        self._spread = self.ids, velocities, age + 1, shifts
        return self.quads + shifts

    def keep(self, kept: Mask) -> None:
        if kept.all():
            return
        self.ids = [tag_id for tag_id, good in zip(self.ids, kept) if good]
        self.quads, self._velocities = self.quads[kept], self._velocities[kept]
        self._white, self._means = self._white[kept], self._means[kept]
        self._bends, self._bows = self._bends[kept], self._bows[kept]
        self._acceleration = 0.0

    def _velocities_of(self, ids: list[int], quads: Array, found: Mask) -> Array:
        """A tag that was not in the last frame is taken to move as the nearest that was."""
        back = found & np.array([tag_id in self._lost_at for tag_id in ids])
        velocities = quads - [self._lost_at.get(tag_id, q) for tag_id, q in zip(ids, quads)]
        known = np.concatenate([self.quads, quads[back]])[:, 0]
        if len(known) and not back.all():
            nearest = np.abs(quads[~back, :1] - known).sum(axis=2).argmin(axis=1)
            moves = np.concatenate([self._velocities, velocities[back]])
            velocities[~back] = moves[nearest].mean(axis=1, keepdims=True)
        return velocities

    def _any_bends(self) -> Array | None:
        return self._bends if np.count_nonzero(self._bends) else None

    def _reads_right(self, gray: Gray) -> Mask:
        levels = cell_levels(gray, self.quads, self._cells, self._outer, self._any_bends())
        white, black = (levels[:, None] @ self._means)[:, 0].T
        misread = ((2 * levels > (white + black)[:, None]) != self._white).sum(axis=1)
        return misread <= self._most_misread


def _inside(gray: Gray, quads: Array, margin_px: float) -> Any:
    return within(gray, quads.reshape(-1, 2).T, margin_px).reshape(-1, 4).all(axis=1)
