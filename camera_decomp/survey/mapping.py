"""From sightings to a solved map: place the tags, solve, take out what does not fit, and repeat."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..estimation.model import Prior
from ..geometry.arrays import Array, Mask
from ..geometry.errors import CameraDecompError
from ..geometry.lens import Lens
from . import anchoring, faults
from .adjustment import Adjustment, Anchor, Scene, adjust, plausible
from .identity import identify
from .layout import components, lay_out
from .links import Link, find_links
from .planar import planar_poses
from .sightings import Sightings

MAX_TAGS = 600  # the solver's matrices grow with the square of this
TWICE, MOVED, FLIPPED, RARE = "twice", "moved", "flipped", "rare"

_MOST_SIGHTINGS = 16_000  # that are solved; more of a video add little but memory
_ROUNDS, _STEPS = 12, 15
_RARE_VIEWS, _RARE_RATIO = 3, 4
_NEGLIGIBLE = 0.02  # of the squared error: fewer strays are left to the robust loss
_GOLDEN = 0.6180339887


class UnlinkedError(CameraDecompError):
    """No view ties one tag to another."""


class Mapping:
    """One attempt at the map, from one first guess at the lens.

    The copies of a tag that is in several places tie their neighbours together as well as any tag
    does. So they are solved, as parts numbered after the given ones, but they are not mapped.

    Attributes:
        hinges: parts that join two halves of the map by their id alone.
        left_out: for each part that is not to be trusted, the reason.
        misread, strays: how many sightings of each part were dropped, as another tag's or as bad.
        restless: parts whose last views were dropped: too few to prove that they moved.
        misplaced: known parts that are not where their file has them, and so do not fix the frame.
        groups: the parts of each group that no view links to the map, the largest first.
    """

    def __init__(
        self, seen: Sightings, parts: list[Any], known: int, stamps_s: Array, delay_per_px: Array
    ) -> None:
        """The first `known` of `parts` are already placed."""
        self._all, self._parts, self._known = seen, parts, known
        self._given = len(parts)
        self.hinges: set[int] = set()
        self._stamps_s, self._delay_per_px = stamps_s, delay_per_px
        self.left_out: dict[int, str] = {}
        self.misread = self.strays = np.zeros(len(parts), int)
        self.restless: set[int] = set()
        self.misplaced: set[int] = set()
        self.groups: list[list[int]] = []
        self._credible = self._chosen = seen

    def start(self, lens: Lens, readout_s: float, prior: Prior, steps: int = _STEPS) -> Adjustment:
        """Place the tags with no help from any earlier attempt, and solve once."""
        seen, given = self._all, self._parts[: self._given]
        scene = Scene(lens, readout_s, self._delay_per_px, np.empty(0), np.empty(0))
        # A shutter's shear of a hundredth would pass for a tilt of eight degrees.
        links = find_links(seen, planar_poses(replace(seen, uv=scene.steadied(seen)), lens))
        sides_m = np.array([anchoring.side_m(part) for part in given])
        misread, copy, twice, self.hinges = identify(seen, links, self._stamps_s, sides_m)
        rare = _rare(seen.only(~misread).in_company(), self._known)
        copy[np.isin(seen.part, rare)] = 0
        _, first, number = np.unique(copy[copy > 0], return_index=True, return_inverse=True)
        self._parts = given + [given[part] for part in seen.part[copy > 0][first]]
        part, count = seen.part.copy(), len(self._parts)
        part[copy > 0] = self._given + number
        seen = replace(seen, part=part)
        self.misread = np.bincount(
            seen.part[misread & ~np.isin(part, list(twice))], minlength=count
        )
        self.left_out = dict.fromkeys(twice, TWICE) | dict.fromkeys(rare, RARE)
        self._credible = seen.only(~misread)
        usable = ~misread & ~np.isin(seen.part, list(self.left_out))
        self._chosen = seen.only(usable & _spread_out(seen, links, usable))

        layout = lay_out(links, np.where(usable, seen.part, -1), count)
        R, center = layout.R, layout.center
        for group in np.unique(layout.group[: self._known]):
            members = layout.group == group
            known = np.flatnonzero(members[: self._known])
            turn, shift = anchoring.onto([self._parts[n] for n in known], R[known], center[known])
            R[members], center[members] = turn @ R[members], center[members] @ turn.T + shift
        return self._solve(replace(scene, R=R, center=center), prior, steps)

    def finish(self, fit: Adjustment, prior: Prior, tick: Any) -> Adjustment:
        """Mend one kind of fault at a time, the gravest first, since each makes others appear."""
        whole = self._chosen
        flipped: set[int] = set()
        for _ in range(_ROUNDS):
            tick()
            scene, better, unsure = faults.flips(fit)
            stray = faults.strays(fit)
            if set(better) - flipped:
                flipped |= set(better)
            elif moved := faults.moved_tags(fit):
                self.left_out |= dict.fromkeys(moved, MOVED)
                self._chosen = whole  # what it dragged out of line may be sound
            elif (fit.miss_px[stray] ** 2).sum() > _NEGLIGIBLE * (fit.miss_px**2).sum():
                self._chosen = self._chosen.only(
                    ~np.isin(self._chosen.serial, fit.seen.serial[stray])
                )
            elif either := {*unsure.tolist(), *better.tolist()} - set(range(self._known)):
                self.left_out |= dict.fromkeys(either, FLIPPED)
            else:
                break
            fit = self._solve(scene, prior, _STEPS)
        self._find_misplaced(fit)
        dropped = whole.part[~np.isin(whole.serial, self._chosen.serial)]
        self.strays = np.bincount(dropped, minlength=len(self._parts))
        for part in np.flatnonzero(self.strays > 1).tolist():
            if not np.isin(whole.serial[whole.part == part][-2:], self._chosen.serial).any():
                self.restless.add(part)
        return self._solve(fit.scene, prior, _STEPS, free=False) if self._known else fit

    def mapped(self, fit: Adjustment) -> list[int]:
        return [number for number in fit.parts.tolist() if number < self._given]

    def references(self, fit: Adjustment) -> list[int]:
        """The known parts that fix the frame."""
        return [n for n in fit.parts.tolist() if n < self._known and n not in self.misplaced]

    def views(self) -> Array:
        """How many frames show each part beside another."""
        return np.bincount(self._usable(self._credible).part, minlength=len(self._parts))

    def _usable(self, seen: Sightings) -> Sightings:
        return seen.only(~np.isin(seen.part, list(self.left_out))).in_company()

    def _solve(self, scene: Scene, prior: Prior, steps: int, free: bool = True) -> Adjustment:
        """While `free`, one part holds each group, and known parts do not yet pull at the map."""
        seen = self._usable(self._chosen)
        seen = seen.only(plausible(seen, scene)) if len(seen) else seen
        if not len(seen):
            raise UnlinkedError(
                "no view shows two trustworthy tags together, so none can be placed from another: "
                "stand further back, or stick the tags closer"
            )
        label = _groups(seen, len(self._parts))
        counts = np.bincount(seen.part, minlength=len(self._parts))
        credible = np.setdiff1d(self._credible.part, list(self.left_out))
        groups = [credible[label[credible] == each].tolist() for each in np.unique(label[credible])]
        groups.sort(key=lambda group: (-len(group), -counts[group].sum()))
        kept = groups[:1]
        if self._known:
            kept = [g for g in groups if g[0] < self._known and counts[g].any()]
        if not kept:
            raise UnlinkedError(
                "no view shows a part of the target beside another tag: film them together"
            )
        apart = ([n for n in g if self._known <= n < self._given] for g in groups if g not in kept)
        self.groups = [group for group in apart if group]
        members = [number for group in kept for number in group]
        if len(members) > MAX_TAGS:
            raise CameraDecompError(
                f"{len(members)} tags are past the limit of {MAX_TAGS} for one survey: "
                "record a part of the site, then add each other part with --target"
            )
        anchors = {}
        for group in kept:
            known = [n for n in group if n < self._known and n not in self.misplaced]
            if free or not known:
                hub = group[counts[group].argmax()]
                anchors[hub] = Anchor(scene.R[hub], scene.center[hub], np.zeros((6, 6)))
            else:
                scene = self._laid_on(known, group, scene)
                anchors |= {number: anchoring.anchor_of(self._parts[number]) for number in known}
        return adjust(seen.only(np.isin(seen.part, members)), scene, prior, anchors, steps)

    def _laid_on(self, known: list[int], group: list[int], scene: Scene) -> Scene:
        R, center = scene.R.copy(), scene.center.copy()
        turn, shift = anchoring.onto([self._parts[n] for n in known], R[known], center[known])
        R[group], center[group] = turn @ R[group], center[group] @ turn.T + shift
        return replace(scene, R=R, center=center)

    def _find_misplaced(self, fit: Adjustment) -> None:
        label, scene = _groups(fit.seen, len(self._parts)), fit.scene
        proven = np.bincount(fit.seen.part) > 1  # a single view cannot overrule the file
        for each in np.unique(label[self.references(fit)]):
            while known := [n for n in self.references(fit) if label[n] == each and proven[n]]:
                parts, slots = [self._parts[n] for n in known], fit.parts.searchsorted(known)
                points = {
                    slot: anchoring.points_at([part], scene.R[[n]], scene.center[[n]])
                    for slot, part, n in zip(slots, parts, known)
                }
                spread = anchoring.relative_covariances(
                    fit.pose_covariance(), scene.center[fit.parts], points
                )
                worst = anchoring.most_misplaced(
                    parts, scene.R[known], scene.center[known], spread[slots]
                )
                if worst is None:
                    break
                self.misplaced.add(known[worst])


def _groups(seen: Sightings, count: int) -> Array:
    together = np.diff(seen.frame) == 0
    return components(count, np.column_stack([seen.part[:-1], seen.part[1:]])[together])


def _rare(seen: Sightings, known: int) -> list[int]:
    """New ids that hardly appear among tags that are seen all the time."""
    if not len(seen):
        return []
    counts = np.bincount(seen.part)[seen.part]
    beside = np.maximum.reduceat(counts, seen.view_start)[seen.view]
    rare = (counts <= _RARE_VIEWS) & (beside >= _RARE_RATIO * counts**2) & (seen.part >= known)
    return np.setdiff1d(seen.part[rare], seen.part[~rare]).tolist()


def _spread_out(seen: Sightings, links: list[Link], usable: Mask) -> Mask:
    """The sightings of as many frames as can be afforded, shared among the links and over time."""
    rank = np.full(len(seen.view_start), np.inf)
    for link in links:
        views = seen.view[link.pairs[usable[link.pairs].all(axis=1), 0]]
        np.minimum.at(rank, views, (np.arange(len(views)) * _GOLDEN % 1).argsort().argsort())
    order = np.argsort(rank, kind="stable")
    within = np.cumsum(np.bincount(seen.view)[order]) <= _MOST_SIGHTINGS
    return np.isin(seen.view, order[within | (rank[order] == 0)])
