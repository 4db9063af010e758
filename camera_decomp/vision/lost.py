"""Why a target is not found: what is in view instead, and what the user should set."""

import math
from collections import Counter, defaultdict
from collections.abc import Generator, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array, Gray, Mask
from ..targets import aruco
from ..targets.patterns import Chessboard, CodedPattern
from . import opencv_search
from .boards.chessboards import search_in_steps
from .detection import Catalogue, Sighting
from .mirror import MIRRORED
from .tags import codes
from .tags.quads import above_middle, cell_levels

# The families that share a layout: so many cells of code a side, in a border of so many.
_LAYOUTS = {
    (4, 1): ("4x4_1000", "16h5"),
    (5, 1): ("5x5_1000", "25h9", "aruco_original"),
    (6, 1): ("6x6_1000", "36h11", "aruco_mip_36h12"),
    (6, 2): ("36h11",),
    (7, 1): ("7x7_1000",),
}
_STANDARD = "standard41h12"
_EXPLAIN_EVERY = 30  # frames
_LEAST_EVIDENCE_BITS = 7.0
_MOST_OUTLINES, _WINDOW = 400, 13
_APART = 0.005  # of a perimeter: keeps both rims of the dark ring round a white marker
_TINY_PX = 16  # an image with a shorter side holds no target
_WHITE, _VAGUE = 0.45, 0.15  # from darkest to lightest: where white starts, and how near is unsure
_LEAST_CONTRAST, _LEAST_CELL_PX = 20, 2  # the former in grey levels
_FEWEST_CHANGES = 2  # of colour, across and down: stripes and blots are everywhere
_STRANGE_BOARD_PX, _FEWEST_CORNERS = 800, 16  # the longest side at which one is sought; its size

MAY_TURN = (
    "this chessboard looks the same when turned. It keeps its orientation while it is followed, "
    "but the world may turn with it after it is lost: for a fixed frame, use a board with an odd "
    "number of squares one way and an even number the other"
)
WHICH_WAY_UP = (
    "the chessboard in view looks the same when turned, so its place in the target is unknown: "
    "bring another part of the target into view"
)

Explanation = Generator[None, None, str | None]
Shape = tuple[int, ...]


class Reading(NamedTuple):
    """One way to read the markers in view."""

    style: aruco.Style
    mirrored: bool


class Explainer:
    """Paces the explanations of a video: one now and then, and a share of it in each frame."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue, self._due = catalogue, 0
        self._work: Explanation | None = None
        # The tables are made now, so that no frame waits for them.
        for families in _LAYOUTS.values():
            for family in families:
                _ids_by_code(family)
        if not aruco.unreadable(_STANDARD):
            _standard_frame()
        opencv_search.window_options(_WINDOW)

    def drop(self) -> None:
        self._work = None

    def put_off(self, frame: int) -> None:
        self._work, self._due = None, frame + _EXPLAIN_EVERY

    def advance(
        self, gray: Gray, frame: int, grids: list[Shape] | None, still: bool
    ) -> tuple[bool, str | None]:
        """Whether an explanation has just ended, and what it says. A `still` gets all of one."""
        if still or (not self._work and frame >= self._due):
            self.put_off(frame)
            self._work = explain_image(gray, self._catalogue, None if still else grids)
        try:
            while self._work:
                next(self._work)
                if not still:
                    break
        except StopIteration as end:
            self._work = None
            return True, end.value
        return False, None


def explain_image(gray: Gray, catalogue: Catalogue, grids: list[Shape] | None) -> Explanation:
    """Yields after each frame's share of the work; returns None if nothing like a target is seen.

    One share is enough if markers are in view, or if the chessboards' `grids` are known already.
    """
    if min(gray.shape) < _TINY_PX:
        return None
    ids: dict[Reading, set[int]] = defaultdict(set)
    for reading, marker_id in _readings(gray):
        ids[reading].add(marker_id)
    # Small codes are often some marker of a large family by chance, so the likeliest reading wins.
    evidence = {reading: _evidence_bits(reading, ids[reading], catalogue) for reading in ids}
    best = max(evidence, key=evidence.__getitem__, default=None)
    if best and evidence[best] >= _LEAST_EVIDENCE_BITS:
        return _about_markers(best, sorted(ids[best]), catalogue)
    plain = [board for board in catalogue.target.boards if isinstance(board, Chessboard)]
    if grids is None:
        gray, grids = gray.copy(), []  # the caller may use its memory for the next frame
        yield
        for found in search_in_steps(gray, np.inf if plain else _STRANGE_BOARD_PX):
            if found:
                grids.append(found[0].shape[:2])
            else:
                yield
    return _about_chessboards(grids, plain)


def explain_tags(sighting: Sighting, catalogue: Catalogue) -> str | None:
    """For markers that were read, none of which can be used."""
    if sighting.duplicates:
        ids = [marker_id for _, marker_id in sighting.duplicates]
        return f"{aruco.tags_text(ids)} can be seen in two places: cover or remove the copy"
    for series, _ in sighting.strangers:
        ids = [marker_id for other, marker_id in sighting.strangers if other == series]
        return _about_strangers(series, ids, catalogue)
    return None


def _readings(gray: Gray) -> Iterator[tuple[Reading, int]]:
    options = {"minMarkerDistanceRate": _APART, **opencv_search.window_options(_WINDOW)}
    quads = opencv_search.outlines(gray, **options)[:_MOST_OUTLINES]
    if not len(quads):
        return
    shortest_px = np.linalg.norm(quads - quads[:, [1, 2, 3, 0]], axis=2).min(axis=1)
    for (side, border), families in _LAYOUTS.items():
        cells = side + 2 * border
        levels = cell_levels(gray, quads, cells)[shortest_px > _LEAST_CELL_PX * cells]
        for inverted, mirrored, keys in _codes(levels, side, border):
            for family in families:
                reading = Reading(aruco.Style(family, inverted, border), mirrored)
                table = _ids_by_code(family)
                yield from ((reading, table[key]) for key in keys if key in table)
    if not aruco.unreadable(_STANDARD):
        yield from _standard_readings(gray, quads)


def _standard_readings(gray: Gray, quads: Array) -> Iterator[tuple[Reading, int]]:
    cells, outer = aruco.square_cells(_STANDARD), aruco.outer_cells(_STANDARD)
    light, (always, frame) = above_middle(cell_levels(gray, quads, cells, outer)), _standard_frame()
    for inverted, white in ((False, light), (True, ~light)):
        framed = white[(white[:, always] == frame).all(axis=1)]
        for code in framed.reshape(-1, *[cells + 2 * outer] * 2):
            for mirrored, view in ((False, code), (True, code.T)):
                if found := codes.identify(view, _STANDARD, 0):
                    yield Reading(aruco.Style(_STANDARD, inverted), mirrored), found[0]


@cache
def _standard_frame() -> tuple[Mask, Mask]:
    """Which cells are the same in every tag, and which of those are white."""
    always = np.abs(codes.signs(_STANDARD).mean(axis=0)) == 1
    return always, codes.signs(_STANDARD)[0, always] > 0


def _codes(levels: Array, side: int, border: int) -> Iterator[tuple[bool, bool, list[int]]]:
    """Of the outlines that look like markers of this layout, the codes at every turn.

    They come for each way to read them: inverted or not, and mirrored or not.
    """
    cells, inner = side + 2 * border, slice(border, -border)
    low, span = levels.min(axis=1, keepdims=True), np.ptp(levels, axis=1, keepdims=True)
    upright = ((levels - low) / span)[span[:, 0] > _LEAST_CONTRAST].reshape(-1, cells, cells)
    for inverted, shades in ((False, upright), (True, 1 - upright)):
        white = shades > _WHITE
        bits = white[:, inner, inner]
        bordered = white.sum(axis=(1, 2)) == bits.sum(axis=(1, 2))
        if not bordered.any():
            continue
        changes = np.diff(bits, axis=1).sum(axis=(1, 2)), np.diff(bits, axis=2).sum(axis=(1, 2))
        clear = (np.abs(shades - _WHITE) < _VAGUE).sum(axis=(1, 2)) <= side // 2
        bits = bits[bordered & clear & (np.minimum(*changes) >= _FEWEST_CHANGES)]
        for mirrored, view in ((False, bits), (True, bits.swapaxes(1, 2))) if len(bits) else ():
            turned = np.concatenate([np.rot90(view, turns, (1, 2)) for turns in range(4)])
            yield inverted, mirrored, _numbers(turned)


@cache
def _ids_by_code(family: str) -> dict[int, int]:
    numbers = _numbers(aruco.all_upright_cells(family)[:, 1:-1, 1:-1] > 0)
    return {number: marker_id for marker_id, number in enumerate(numbers)}


def _numbers(bits: Mask) -> list[int]:
    flat = bits.reshape(len(bits), -1)
    return (flat @ (1 << np.arange(flat.shape[1], dtype=np.int64))).tolist()


def _evidence_bits(reading: Reading, ids: set[int], catalogue: Catalogue) -> float:
    """How unlikely it is that these ids were read by chance."""
    family, series = reading.style.family, aruco.series(reading.style.family)
    cells = (len(aruco.marker_cells(family, 0)) - 2) ** 2
    total = -float(reading.mirrored + reading.style.inverted)
    for marker_id in ids:
        rivals = aruco.marker_count(_smallest_family(family, marker_id))
        if (series, marker_id) in catalogue.part_of:
            rivals = min(rivals // 2, len(catalogue.ids_of[series]))
        total += cells - math.log2(4 * rivals)
    return total


def _smallest_family(family: str, marker_id: int) -> str:
    sizes = (size for size in (50, 100, 250, 1000) if marker_id < size)
    return f"{aruco.series(family)}_{next(sizes)}" if family.endswith("_1000") else family


def _about_markers(reading: Reading, ids: list[int], catalogue: Catalogue) -> str:
    seen, series = reading.style, aruco.series(reading.style.family)
    own = [marker_id for marker_id in ids if (series, marker_id) in catalogue.part_of]
    causes = []
    if reading.mirrored:
        causes.append(MIRRORED)
    if not own:
        causes.append(_about_strangers(_smallest_family(seen.family, ids[-1]), ids, catalogue))
    stated = catalogue.style_of[series, own[0]] if own else aruco.Style(seen.family)
    if seen.inverted != stated.inverted:
        how = "inverted, white on black" if seen.inverted else "not inverted"
        causes.append(
            f"the markers in view are {how}: "
            f"set `inverted: {str(seen.inverted).lower()}` on them in the target file"
        )
    if seen.border != stated.border:
        causes.append(
            "the tags in view have an AprilGrid's wide border: give Kalibr's file as the target"
            if seen.border == 2
            else "the tags in view lack an AprilGrid's wide border: list them under `markers`"
        )
    if causes:
        return "; ".join(causes)
    number = catalogue.part_of[series, own[0]]
    name = catalogue.target.part_names[number]
    if isinstance(catalogue.target.parts[number], CodedPattern):
        return (
            f"markers of {name} are in view, but its corners are not where they should be: show "
            "more of it, set `target` to the file of what is in view, or check the board's columns "
            "and rows, sizes, `first_id` and `first_square`, and that its markers are not turned"
        )
    return f"{name} is in view, but not its whole outline: uncover it, or centre it"


def _about_strangers(family: str, ids: list[int], catalogue: Catalogue) -> str:
    series = aruco.series(family)
    verb = "are" if len(ids) > 1 else "is"
    seen = f"{family[:40]} {aruco.tags_text(ids)} {verb} in view".strip()
    if series in catalogue.ids_of:
        return (
            f"{seen}, but the target has {aruco.tags_text(catalogue.ids_of[series])}: "
            "set `target` to the file that describes what is in view, or correct its ids"
        )
    if not catalogue.families:
        return f"{seen}, but the target is a plain chessboard: set `target` to a file with them"
    return (
        f"{seen}, but the target's family is {', '.join(catalogue.families)}: set `target` to "
        f"the file that describes them, or its `family` (or tag_family) to {family[:40]}"
    )


def _about_chessboards(grids: list[Shape], plain: list[Chessboard]) -> str | None:
    # In a small copy of the image, a board's rim can pass for a row: go by most of the copies.
    votes = Counter(tuple(sorted(shape)) for shape in grids)
    rows, columns = max(votes, key=lambda shape: votes[shape] * math.prod(shape), default=(0, 0))
    sizes = [sorted((board.rows - 1, board.columns - 1)) for board in plain]
    if rows * columns < _FEWEST_CORNERS or [rows, columns] in sizes:
        return None
    seen = f"a plain chessboard with {columns} by {rows} inner corners is in view"
    stated = " or ".join(f"{long} by {short}" for short, long in sizes) or "markers"
    return (
        f"{seen}, but the target has {stated}: if that is all of the board, give it as "
        f"`squares: [{columns + 1}, {rows + 1}]` (for Kalibr, targetCols: {columns}, "
        f"targetRows: {rows}); if not, show all of it"
    )
