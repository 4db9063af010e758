"""From a grey image to the target's 3D-2D correspondences."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ..geometry.arrays import Array, Gray
from ..targets import aruco
from ..targets.target import Target
from . import lost, search
from .boards.follower import KEPT_SHARE, BoardFollower
from .detection import Catalogue, Detection, Key, Loose, Piece, Sighting
from .mirror import MIRRORED, MirrorCheck
from .prediction import RoughCamera, TagMap, board_pixels, rough_camera
from .schedule import Plan, Schedule
from .search import FULL, OTHER_WINDOWS, QUICK, SOFT, THOROUGH, Pass
from .tags.close import find_close
from .tags.follower import TagFollower
from .tags.layout import LayoutCheck

_LEAST_SHAPE = (480, 640)  # of the images in which another detector found its tags


class Detector:
    """Searches for a target's parts, then follows them, which is far quicker.

    `ignored_ids` holds the markers of the last search that are not the target's, and
    `duplicate_ids` those left out because they were seen in two places. While nothing is found,
    `why_lost` gives the cause and its cure, if anything in view suggests one; else it is None.

    `loose` asks for markers that are no part of the target: for each family, their ids, or None for
    all. `loose_tags` then holds those of the last frame, each as (family, id, pixels (4, 2)).
    """

    def __init__(self, target: Target, loose: Loose | None = None) -> None:
        self.searches = 0
        self.ignored_ids: list[int] = []
        self.duplicate_ids: list[int] = []
        self.why_lost: str | None = None
        self.loose_tags: list[tuple[str, int, Array]] = []
        self._target, self._catalogue, self._map = target, Catalogue(target, loose), TagMap(target)
        self._boards = BoardFollower(target.boards, alone=len(target.parts) == 1)
        singles = {marker.style for marker in target.markers}
        styles = sorted(singles.union(map(aruco.Style, self._catalogue.loose)))
        self._tags = {s: TagFollower(s) for s in styles if not aruco.unreadable(s.family)}
        self._unreadable = [why for s in styles if (why := aruco.unreadable(s.family))]
        self._notes = dict.fromkeys(target.notes, True)  # whether each is still to be told
        self._mirror, self._layout = MirrorCheck(self._catalogue), LayoutCheck(self._catalogue)
        self._reported_shape: tuple[int, ...] = _LEAST_SHAPE
        self._sighting = Sighting({}, [], [])
        self._focals: dict[tuple[int, int], float | None] = {}
        self._schedule = Schedule(bool(self._tags))
        self._explainer = lost.Explainer(self._catalogue)

    def detect(self, gray: Gray, still: bool = False) -> Detection:
        """The target in the next frame of a video.

        With `still`, the picture has nothing to do with the last, and gets the thorough search
        and the whole explanation at once. In a video, both are spread over several frames.
        """
        schedule = self._schedule
        schedule.frame += 1
        if still:
            self._drop_all()
        with np.errstate(all="ignore"):
            had = self._boards.count
            self._boards.follow(gray)
            kept = [follower.follow(gray) for follower in self._tags.values()]
            if not all(kept) or self._boards.count < KEPT_SHARE * had:
                schedule.watch()
            self._search_as_needed(gray, still)
            if self._boards.unoriented:
                self._boards.orient(self._pieces(), gray.shape)
            tags = self._set_loose_aside(
                ((follower.series, tag_id), quad)
                for follower in self._tags.values()
                for tag_id, quad in zip(follower.ids, follower.corners(gray))
            )
            detection = self._checked(self._boards.pieces(), tags, gray.shape, still)
            schedule.lost_frames = 0 if self._count() else 1 if still else schedule.lost_frames + 1
            self._explain(gray, detection, still)
        return detection

    def from_tags(self, tags: Iterable[tuple[str, int, Any]]) -> Detection:
        """The same from another detector's tags, each as (family, id, pixels (4, 2)).

        The corners run clockwise from the top left of the upright tag, with (0, 0) the middle of
        the first pixel.
        """
        sighting = self._catalogue.sort_out(self._catalogue.keyed(tags))
        self._record(sighting)
        self.why_lost = None
        if self._target.parts and not sighting.quads:
            self.why_lost = lost.explain_tags(sighting, self._catalogue)
        pieces = self._set_loose_aside(sighting.quads.items())
        if len(pieces) > 1:
            right, bottom = np.concatenate([piece[2] for piece in pieces]).max(axis=0).tolist()
            self._reported_shape = tuple(map(max, self._reported_shape, (bottom, right)))
        with np.errstate(all="ignore"):
            detection = self._checked([], pieces, self._reported_shape, False)
        if pieces and not len(detection.uv):
            self.why_lost = self._layout.fault
        return detection

    def take_notes(self) -> list[str]:
        """What the user should be told, each sentence once."""
        notes = [note for note, untold in self._notes.items() if untold]
        self._notes = dict.fromkeys(self._notes, False)
        return notes

    def _checked(
        self, boards: list[Piece], tags: list[Piece], shape: tuple[int, ...], still: bool
    ) -> Detection:
        """Without the markers that are turned from the file."""
        pieces = boards + self._layout.sift(boards, tags, shape, still)
        if pieces and self._layout.fault:  # else it is why the target is lost
            self._notes.setdefault(f"left out: {self._layout.fault}", True)
        return self._catalogue.detection(pieces)

    def _set_loose_aside(self, tags: Iterable[tuple[Key, Array]]) -> list[Piece]:
        """The pieces of those that are the target's."""
        catalogue, pieces, self.loose_tags = self._catalogue, [], []
        for key, quad in tags:
            if key in catalogue.part_of:
                pieces.append(catalogue.piece(key, quad))
            elif style := catalogue.style(key):
                self.loose_tags.append((style.family, key[1], quad))
        return pieces

    def _search_as_needed(self, gray: Gray, still: bool) -> None:
        schedule, count = self._schedule, self._count()
        if still:
            self._search(gray, Plan([THOROUGH], blurred=True))
        elif count:
            missing = len(self._target.parts) > self._parts_followed()
            missing |= bool(self._catalogue.loose)
            shaken, copies = bool(self._boards.shaken), bool(self._sighting.duplicates)
            plan = schedule.while_following(missing, shaken, copies, partial(self._looks, gray))
            if not plan:
                return
            self._search(gray, plan)
        elif schedule.lost_frames:
            self._search(gray, schedule.while_lost())
        else:
            self._search_afresh(gray)
        self.searches += 1

    def _search_afresh(self, gray: Gray) -> None:
        """In the first frame, or in that in which all was lost. One window is usually enough."""
        self._search(gray, Plan([FULL[0]]))
        if self._schedule.frame > 1:
            if not self._count():
                self._search(gray, Plan([SOFT], close=True, blurred=True))
        elif not (self._boards.count or self._mirror.one_handed(self._followed())):
            self._search(gray, Plan(OTHER_WINDOWS, close=not self._count(), blurred=True))
            return
        elif self._tags:  # the caller may have no other picture, so small tags cannot wait
            if not (looks := self._looks(gray, False)):
                return
            self._search(gray, Plan([look._replace(window=0) for look in looks if look.box]))
        self._schedule.owe_other_windows()

    def _looks(self, gray: Gray, sweep: bool) -> list[Pass]:
        """The cheap searches for what is missing.

        Unless a `sweep` is due, parts that agree on a camera are believed about what is in view.
        """
        camera, uv = self._rough_camera(gray)
        if not camera:
            return [FULL[0] if self._target.markers else QUICK]
        part_of, boards = self._catalogue.part_of, len(self._target.boards)
        seen = [part_of[key] - boards for key in self._followed() if key in part_of]
        looks = self._map.looks(camera, seen, uv, gray.shape)
        foreseen = (
            not (sweep or self._catalogue.loose or self._sighting.duplicates)
            and self._parts_followed() > 1
            and camera.fits_well(gray.shape)
            and all(board_pixels(t.board, camera, gray.shape) is None for t in self._boards.missing)
        )
        return looks if foreseen or Plan(looks).broad else [QUICK, *looks]

    def _search(self, gray: Gray, plan: Plan) -> None:
        had, had_board, last = self._count(), self._boards.any_coded, self._sighting
        look = plan.looks[0] if plan.complete or plan.broad else QUICK
        seen = self._markers(gray, plan)
        sighting = self._catalogue.sort_out(seen)
        self._schedule.done(plan)
        if not plan.broad:
            sighting.strangers[:] = sorted({*sighting.strangers, *last.strangers})
        if not (plan.broad and plan.complete):  # it may have missed one of the copies
            sighting.duplicates[:] = sorted({*sighting.duplicates, *last.duplicates})
        quads = {key: q for key, q in sighting.quads.items() if key not in sighting.duplicates}
        self._record(sighting)
        self._take_up_tags(gray, quads)
        self._boards.place_by_markers(gray, quads)
        if plan.broad or (plan.complete and not look.again):
            self._boards.find_plain(gray, plan.complete)
        if plan.blurred and not self._pieces():
            self._boards.find_blurred(gray)
        worthwhile = self._boards.missing and (plan.broad or self._count() > had)
        if worthwhile and (camera := self._rough_camera(gray)[0]):
            self._boards.place_by_camera(gray, camera, every_board=look == THOROUGH)
        keys = {key for key, _ in seen}
        if self._mirror.one_handed(keys) or had_board:
            self._mirror.mirrored = False
        elif self._count() and (plan.complete or self._count() > had):
            self._mirror.compare(gray, keys, THOROUGH if look.again else look)
        if self._mirror.mirrored and self._count():
            self._drop_all()
            self.why_lost = MIRRORED
            self._explainer.put_off(self._schedule.frame)

    def _markers(self, gray: Gray, plan: Plan) -> list[tuple[Key, Array]]:
        """Those that are followed, and those that the plan's searches find."""
        catalogue, seen = self._catalogue, list(self._followed().items())
        for style in catalogue.styles:
            found = [each for look in plan.looks for each in search.find_markers(gray, style, look)]
            if style in self._tags and (plan.close or (THOROUGH in plan.looks and not found)):
                found += find_close(gray, style, [quad for _, quad in (*seen, *found)])
            for marker_id, quad in found:
                key = aruco.series(style.family), marker_id
                if catalogue.style_of.get(key, style).inverted == style.inverted:
                    seen.append((key, quad))
        return seen

    def _take_up_tags(self, gray: Gray, quads: dict[Key, Array]) -> None:
        catalogue = self._catalogue
        boards = len(self._target.boards)
        singles = [key for key in quads if catalogue.part_of.get(key, boards) >= boards]
        for style, follower in self._tags.items():
            own = {key[1]: quads[key] for key in singles if catalogue.style(key) == style}
            follower.keep(np.array([tag_id in own for tag_id in follower.ids], bool))
            follower.add(gray, list(own.items()))

    def _explain(self, gray: Gray, detection: Detection, still: bool) -> None:
        for note in self._unreadable:
            self._notes.setdefault(note, True)
        if self._layout.fault and not len(detection.uv):
            self.why_lost = self._layout.fault
        elif len(detection.uv) or self.loose_tags:
            self.why_lost = None
            self._explainer.drop()
            if any(
                not track.oriented for track in self._boards.plain if len(self._target.parts) == 1
            ):
                self._notes.setdefault(lost.MAY_TURN, True)
        elif self._boards.unoriented:
            self.why_lost = lost.WHICH_WAY_UP
        elif self._sighting.duplicates:
            self.why_lost = lost.explain_tags(self._sighting, self._catalogue)
        elif self._unreadable and not (self._tags or self._target.boards):
            self.why_lost = self._unreadable[0]
        elif still or not self._schedule.busy:
            frame, grids = self._schedule.frame, self._boards.grids_seen
            ended, why = self._explainer.advance(gray, frame, grids, still)
            if mirrored := why and MIRRORED in why:  # then a marker that is seen alone is doubted
                self._mirror.compare(gray, (), FULL[0])
            if ended:
                self.why_lost = why if self._target.parts else MIRRORED if mirrored else None

    def _record(self, sighting: Sighting) -> None:
        self._sighting = sighting
        self.ignored_ids = sorted(marker_id for _, marker_id in sighting.strangers)
        self.duplicate_ids = [marker_id for _, marker_id in sighting.duplicates]

    def _drop_all(self) -> None:
        self._boards.forget()
        for follower in self._tags.values():
            follower.keep(np.zeros(len(follower.ids), bool))

    def _followed(self) -> dict[Key, Array]:
        return {
            (follower.series, tag_id): quad
            for follower in self._tags.values()
            for tag_id, quad in zip(follower.ids, follower.quads)
        }

    def _parts_followed(self) -> int:
        return len(self._boards.corners) + sum(len(each.ids) for each in self._tags.values())

    def _count(self) -> int:
        return self._boards.count + 4 * sum(len(follower.ids) for follower in self._tags.values())

    def _pieces(self) -> list[Piece]:
        catalogue, followed = self._catalogue, self._followed().items()
        tags = [catalogue.piece(key, quad) for key, quad in followed if key in catalogue.part_of]
        return self._boards.pieces() + tags

    def _rough_camera(self, gray: Gray) -> tuple[RoughCamera | None, Array]:
        xyz, uv = self._catalogue.detection(self._pieces())
        # The focal length is chosen again with each full look, and when the view gains or loses.
        when, free = (self._schedule.last_full, len(uv)), len(self._boards.corners) > 1
        camera = rough_camera(xyz, uv, gray.shape, free, self._focals.get(when))
        self._focals = {when: camera.focal} if camera else {}
        return camera, uv
