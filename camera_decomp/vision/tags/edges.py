"""Single markers' corners, as the crossings of their four edges.

OpenCV's own sub-pixel corners lie inside a blurred marker, which makes it seem farther away.
Edges are fitted by lines, which is quick and steady. A slight bow is measured beside the line, and
allowed for afterwards; a marker that is more bent gets curves.
"""

from typing import Any, NamedTuple

import numpy as np

from ...geometry.arrays import Array, Gray, Mask
from .curves import refine_curves
from .quads import (
    ACROSS,
    CLEAN_PX,
    LAST,
    NEXT,
    STRAY_PX,
    as_complex,
    as_real,
    crossings,
    in_image,
    profiles_along,
    reach,
    risen,
    rises,
)


class _Comb(NamedTuple):
    """The profiles across an edge, to which a line is fitted up to `fits` times.

    `offsets` mix the edge's start, its way and its outward reach. `powers` are of the way along it.
    """

    offsets: Any
    powers: Array
    fits: int


def _comb(along: Array, fits: int) -> _Comb:
    offsets = np.array([(1, way, across) for way in along for across in ACROSS], np.float32)
    return _Comb(offsets.T.copy(), along ** np.arange(3)[:, None], fits)


_ALONG = np.linspace(0.12, 0.88, 24)
_FINE, _COARSE = _comb(_ALONG, 3), _comb(np.linspace(0.2, 0.8, 5), 1)
# From an edge's samples to its bend at the middle.
_TO_BEND = np.linalg.pinv(_FINE.powers.T)[2] / -4
_MOST_STEPS = 4
_SETTLED_PX, _AT_REST_PX = 0.1, 0.3  # a step that ends the refinement; one that may be the last
_SHRUNK = 0.15  # a step that is at most this share of the last leaves as little of itself undone
_STRAY_SHARE = 0.004  # of its length, by which a long edge's samples may stray farther
_LEAST_SHOWN = 0.6  # of an edge
_SHORTEST_BOWED_PX = 48  # on a shorter edge, blur's rounding of the corners passes for a bow
_BOWED_PX = (0.1, 0.2)  # a bow under the first is noise, and one over the second is believed
_BENT_PX = 0.8  # from this bow on, curves are fitted
_SHORTEST_BENT_PX = 96  # for a marker that lines do not fit at all
_MEAN_BOW = np.mean(4 * _ALONG * (1 - _ALONG))  # how far out a bow of 1 puts its line


class Refined(NamedTuple):
    """Corners (N, 4, 2), and their sides' `bends` (N, 4, 3), as `quads.py` has them.

    Where lines were fitted, those are zero, and `bows` (N, 4) says how far out each edge's middle
    is from its ends. `found` says which have four edges in view, and `settled` which of those came
    to rest.
    """

    quads: Array
    bends: Array
    bows: Array
    found: Mask
    settled: Mask


def refine_quads(
    gray: Gray,
    quads: Array,
    cells: int,
    inverted: bool = False,
    bends: Array | None = None,
    settled_px: float = _SETTLED_PX,
    rough: bool = True,
) -> Refined:
    """Refine the clockwise corners (N, 4, 2) of black squares that are `cells` wide.

    `bends` are the last frame's. A step under `settled_px` is the last, and leaves about a tenth
    of itself undone. With `rough`, the corners are likely to be farther off than that, so a first
    step is taken on a few samples.
    """
    if bends is None:
        refined, bent = _straight(gray, quads, cells, inverted, settled_px, rough)
    else:
        bent = np.count_nonzero(bends, axis=(1, 2)) > 0
        refined = Refined(
            quads.copy(), bends.copy(), np.zeros((len(quads), 4)), *np.zeros((2, len(quads)), bool)
        )
        if not bent.all():
            rest = ~bent
            straight, bent[rest] = _straight(gray, quads[rest], cells, inverted, settled_px, rough)
            for whole, part in zip(refined, straight):
                whole[rest] = part
    if np.count_nonzero(bent):
        corners, curved, found = refine_curves(
            gray, quads[bent], refined.bends[bent], cells, inverted
        )
        # A smaller bend than starts this is enough to go on, lest a marker go to and fro.
        rows, still = np.flatnonzero(bent), _second(curved[..., 0]) > _BENT_PX / 2
        taken = still | refined.bends[rows].any(axis=(1, 2))
        rows, found = rows[taken], found[taken]
        refined.quads[rows], refined.bows[rows] = corners[taken], 0
        refined.bends[rows] = (curved * still[:, None, None])[taken]
        refined.found[rows] = refined.settled[rows] = found
    return refined


def bowed_px(bows: Array) -> Array:
    """How far (N, 4) each line lies outside its edge's ends."""
    belief = np.interp(_second(bows), _BOWED_PX, (0, 1))
    return _MEAN_BOW * belief[:, None] * bows


def _straight(
    gray: Gray, quads: Array, cells: int, inverted: bool, settled_px: float, rough: bool
) -> tuple[Refined, Mask]:
    """By lines; and which markers may be bent."""
    corners = as_complex(quads)
    lengths = np.abs(corners.take(NEXT, 1) - corners)
    # The black border's width goes with the neighbouring side's length.
    reach_px = reach(lengths.take(LAST, 1), cells)
    to_outward = -1j * reach_px / lengths
    limits_px: Array | float = settled_px
    if rough:
        corners, start = _step(gray, corners, to_outward, reach_px, inverted, _COARSE)[0], corners
        shrunk_px = _SHRUNK * np.abs(corners - start).max(axis=1)
        limits_px = np.maximum(np.minimum(shrunk_px, 2 * settled_px), settled_px)
    met, misses_px, edged = _step(gray, corners, to_outward, reach_px, inverted, _FINE)
    moved = np.abs(met - corners).max(axis=1)
    for _ in range(_MOST_STEPS - 1):
        if not len(rows := (moved > limits_px).nonzero()[0]):
            break
        corners = met[rows]
        met[rows], misses_px[rows], edged[rows] = _step(
            gray, corners, to_outward[rows], reach_px[rows], inverted, _FINE
        )
        moved[rows] = np.abs(met[rows] - corners).max(axis=1)
    in_line = np.abs(misses_px) < (STRAY_PX + _STRAY_SHARE * lengths)[..., None]
    shown = (in_line & edged) @ _FINE.powers[0]
    found = (in_image(gray, met) & (shown > _LEAST_SHOWN * len(_ALONG))).all(axis=1)
    settled = found & (moved < np.maximum(limits_px, _AT_REST_PX))
    bows = misses_px @ _TO_BEND * (lengths > _SHORTEST_BOWED_PX)
    bent = ~found
    if np.count_nonzero(bent) or np.count_nonzero(np.abs(bows) > _BENT_PX):
        bent = np.where(found, _second(bows) > _BENT_PX, lengths.max(axis=1) > _SHORTEST_BENT_PX)
    bows *= shown == len(_ALONG)  # what covers an edge would pass for a bow
    return Refined(as_real(met), np.zeros((len(quads), 4, 3)), bows, found, settled), bent


def _step(
    gray: Gray, corners: Array, to_outward: Array, reach_px: Array, inverted: bool, comb: _Comb
) -> tuple[Array, Array, Mask]:
    """Better corners; how far each profile's edge is from its line; and which have an edge."""
    sides = corners.take(NEXT, 1) - corners
    outward, shape = sides * to_outward, (len(corners), 4, comb.powers.shape[1])
    frames = np.array([corners, sides, outward]).reshape(3, -1).T
    profiles = profiles_along(gray, frames, comb.offsets, inverted)
    offsets, strength = rises(profiles, (len(frames), -1))
    (first, slope), misses_px = _lines(offsets, strength, reach_px.reshape(-1, 1), comb)
    starts, ways = corners + first * outward, sides + slope * outward
    return crossings(starts, ways, starts, ways), misses_px.reshape(shape), risen(profiles, shape)


def _second(bows: Array) -> Array:
    """Each marker's second largest. A lens bends two sides at least; one alone is covered."""
    return np.sort(np.abs(bows))[:, 2]


def _lines(offsets: Array, strength: Array, reach_px: Array, comb: _Comb) -> tuple[Array, Array]:
    """Each edge's offset at its start and its slope (2, N, 4), and how far its samples miss that.

    The arguments and the misses have a row for each edge. Samples that stray, as they do where
    something covers the edge, lose their weight.
    """
    weights, powers = strength, comb.powers
    for left in reversed(range(comb.fits)):
        (w0, w1, w2), (p0, p1) = powers @ weights.T, powers[:2] @ (weights * offsets).T
        slope = (w0 * p1 - w1 * p0) / (w0 * w2 - w1 * w1)
        line = np.array([(p0 - slope * w1) / w0, slope])
        misses_px = (offsets - line.T @ powers[:2]) * reach_px
        squares = misses_px * misses_px
        if not (left and np.count_nonzero((weights * squares) @ powers[0] > CLEAN_PX**2 * w0)):
            break
        weights = strength / (1 + squares / STRAY_PX**2) ** 2
    return line.reshape(2, -1, 4), misses_px
