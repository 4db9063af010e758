"""The corners of a marker whose edges a lens has bent, as the crossings of curves.

The curves are free, so that the lens need not be known. They are measured nearly to their ends.
"""

import numpy as np

from ...geometry.arrays import Array, Gray, Mask
from .quads import (
    CLEAN_PX,
    FINE_REACH_PX,
    LAST,
    NEXT,
    STRAY_PX,
    as_complex,
    as_real,
    crossings,
    in_image,
    profiles_across,
    reach,
    risen,
    rises,
)

_ALONG = np.linspace(-1, 1, 60)
_REACH_SHARE = 0.02  # of a long edge's length, since a close marker is often out of focus
_CLEAR = 1.1  # reaches that are left out at each end of an edge, where blur rounds it
_LEAST_SPAN = 0.5  # of a short edge, which is measured all the same
_SCATTER_PX = 0.15  # of one profile's edge
_TERM_SHARES = np.array([1.0, 0.25, 0.15])  # each term's usual size, over the marker's largest bend
_MOST_STEPS = 6
_NARROWING = 3.0  # of the profiles, from one step to the next
_SETTLED_PX = 0.5  # a step under this leaves a tenth of itself undone
# Each stretch of an edge must be mostly in view: its ends place the corners.
_STRETCHES = np.repeat(np.eye(3), (12, 36, 12), axis=0) / (12, 36, 12)
_LEAST_SHOWN = 0.5
# From the terms to the offset and the slope at an edge's start, and then at its end.
_AT_ENDS = np.array([[1, -1, 0, 0, 0], [0, 1, 2, -2, 2], [1, 1, 0, 0, 0], [0, 1, -2, -2, -2]])


def refine_curves(
    gray: Gray, quads: Array, bends: Array, cells: int, inverted: bool
) -> tuple[Array, Array, Mask]:
    """Better corners (N, 4, 2) and bends (N, 4, 3), and which markers have four such edges in view.

    Where a marker's bends are all zero, its edges are first sought up to a cell from their chords.
    """
    corners = as_complex(quads)
    lengths = np.abs(corners.take(NEXT, 1) - corners)
    reach_px = reach(lengths.take(LAST, 1), cells, np.inf)[..., None]
    wanted_px = np.maximum(_REACH_SHARE * lengths, FINE_REACH_PX)[..., None]
    fine_px = np.minimum(reach_px, wanted_px)
    s = np.maximum(1 - 2 * _CLEAR * wanted_px / lengths[..., None], _LEAST_SPAN) * _ALONG
    arch = 1 - s * s
    terms = np.stack([np.ones_like(s), s, arch, arch * s, arch * s * s], axis=3)
    reach_px = np.where(bends.any(axis=(1, 2), keepdims=True), fine_px, reach_px)
    for _ in range(_MOST_STEPS):
        halves = (corners.take(NEXT, 1) - corners) / 2
        middles, outward = corners + halves, -1j * halves / np.abs(halves)
        expected = (terms[..., 2:] @ bends[..., None])[..., 0]
        path = middles[..., None] + halves[..., None] * s + outward[..., None] * expected
        profiles = profiles_across(gray, path, outward[..., None] * reach_px, inverted)
        offsets, strength = rises(profiles, s.shape)
        found_px, coarseness = (
            expected + offsets * reach_px,
            np.maximum(reach_px / FINE_REACH_PX, 1),
        )
        curves, misses = _fit(terms, found_px, strength, expected, coarseness)
        start, rise, end, fall = np.moveaxis(curves @ _AT_ENDS.T * outward[..., None], 2, 0)
        met = crossings(corners + start, halves + rise, middles + halves + end, halves + fall)
        moved = np.maximum(np.abs(met - corners), np.abs(curves[..., 2] - bends[..., 0]))
        settled = (moved < _SETTLED_PX) & (reach_px == fine_px)[..., 0]
        corners, bends = met, curves[..., 2:]
        if settled.all():
            break
        reach_px = np.maximum(reach_px / _NARROWING, fine_px)
    shown = ((np.abs(misses) < 1) & risen(profiles, strength.shape)) @ _STRETCHES > _LEAST_SHOWN
    found = in_image(gray, corners) & shown.all(axis=2) & settled
    return as_real(corners), bends, found.all(axis=1)


def _fit(
    terms: Array, found_px: Array, strength: Array, expected_px: Array, coarseness: Array
) -> tuple[Array, Array]:
    """Each edge's offset, slope and bends (N, 4, 5), and its misses in units of a stray's.

    The bends are held to their usual sizes, so a marker that is hardly bent gets few of them.
    """
    size_px = np.abs(expected_px).max(axis=(1, 2)) + STRAY_PX * coarseness.max(axis=(1, 2))
    prior = np.zeros((len(terms), 1, 5))
    prior[:, 0, 2:] = (_SCATTER_PX / (size_px[:, None] * _TERM_SHARES)) ** 2
    held = (prior[..., None] + 1e-9) * np.eye(5)
    usual = np.partition(strength, len(_ALONG) // 2, axis=2)[..., len(_ALONG) // 2, None]
    # Whatever covers an edge has another contrast.
    weights = clear = np.minimum(strength / usual, usual / strength) ** 2
    for _ in range(_MOST_STEPS):
        weighted = terms.swapaxes(2, 3) * weights[:, :, None]
        curves = np.linalg.solve(weighted @ terms + held, weighted @ found_px[..., None])
        misses = (found_px - (terms @ curves)[..., 0]) / (STRAY_PX * coarseness)
        squares = misses * misses
        if not np.count_nonzero(weights * squares > (CLEAN_PX / STRAY_PX) ** 2):
            break
        weights = clear / (1 + squares) ** 2
    return curves[..., 0], misses
