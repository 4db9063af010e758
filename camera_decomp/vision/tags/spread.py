"""Gamma, glare and blur move all of a marker's edges alike: its own cells show by how much."""

from functools import cache

import numpy as np

from ...geometry.arrays import Array, Gray, Mask
from .quads import (
    FINE_REACH_PX,
    NEXT,
    as_complex,
    as_real,
    crossings,
    places,
    profiles_across,
    reach,
    rises,
    shares,
)

_SIDES = np.array([1, 0, 1, 0])
_ALONG_CELL = np.array([0.4, 0.6])  # where each border between two cells is measured
_WARP_DEGREE, _WARP_SHARE = 4, 0.3  # what the bends leave of a lens's warp: its size over theirs
_SCATTER_PX = 0.1  # of one border


def spread_px(
    gray: Gray, quads: Array, light: Mask, inverted: bool, bends: Array | None = None
) -> Array:
    """How far (N, 4) the light has spread into each refined marker, at each of its sides.

    `light` (N, cells, cells) marks the cells of the other colour than the border's.
    """
    corners, cells = as_complex(quads), light.shape[1]
    # 1 where the cell to the right, or below, is the light one; -1 where it is the dark one.
    rows = np.ones((len(quads), 2, cells - 2, cells + 2), np.float32)
    rows[:, 0, :, 1:-1], rows[:, 1, :, 1:-1] = light[:, 1:-1], light.swapaxes(1, 2)[:, 1:-1]
    signs = rows[..., 1:] - rows[..., :-1]
    sides = corners.take(NEXT, 1) - corners
    ways = sides[:, :2] - sides[:, 2:]  # right, and down
    across = (ways / np.abs(ways))[:, ::-1] * (-1j, 1j)
    widths_px = (ways * across.conj()).real / 2
    outer = bends is not None
    signs = (signs if outer else signs[..., 1:-1]).reshape(len(quads), 2, -1).repeat(2, axis=2)
    borders = places(corners, _border_shares(cells, outer), bends).reshape(signs.shape)
    changes = signs != 0  # about half of the borders part cells of one colour

    def measure(shifts_px: Array | float, most_px: float) -> tuple[Array, Array]:
        """How far the light has passed each border, which is sought so far on; and its weight."""
        reach_px = reach(widths_px, cells, most_px)[..., None]
        middles, steps = borders + across[..., None] * shifts_px, across[..., None] * reach_px
        profiles = profiles_across(gray, middles[changes], (signs * steps)[changes], inverted)
        offsets, strength = np.zeros((2, *signs.shape))
        offsets[changes], strength[changes] = rises(profiles, (-1,))
        return -reach_px * offsets - signs * shifts_px, np.sqrt(strength)

    if bends is None:
        passed_px, weights = measure(0.0, FINE_REACH_PX)
        spread = (passed_px * weights).sum(axis=2) / weights.sum(axis=2)
        # The cells were sought on the shrunken quad, which adds their runs' share of the shrinkage.
        runs = np.abs(signs).sum(axis=2) / 4
        spread /= 1 + light.sum(axis=(1, 2))[:, None] / runs / cells
    else:
        warps_px = _WARP_SHARE * np.abs(bends).max(axis=(1, 2))
        _, shifts_px = _less_warp(cells, signs, warps_px, *measure(0.0, np.inf))
        spread, _ = _less_warp(cells, signs, warps_px, *measure(shifts_px, FINE_REACH_PX))
    return np.where(np.isfinite(spread), spread, 0.0).take(_SIDES, 1)


def _less_warp(
    cells: int, signs: Array, warps_px: Array, passed_px: Array, weights: Array
) -> tuple[Array, Array]:
    """The spread, and how far a smooth warp of about `warps_px` has moved each border.

    The warp moves a border the same way whichever side is light, and the spread does not.
    """
    warp = _warp_terms(cells)
    terms = np.concatenate([np.abs(signs)[..., None], -signs[..., None] * warp], axis=3)
    weighted = terms.swapaxes(2, 3) * (weights / weights.max(axis=2, keepdims=True))[:, :, None]
    held = np.full((len(signs), 1, terms.shape[3], 1), 1e-9)
    held[:, 0, 3:, 0] = (_SCATTER_PX / (warps_px[:, None] + 1e-3)) ** 2
    normal = weighted @ terms + held * np.eye(terms.shape[3])
    fit = np.linalg.solve(normal, weighted @ passed_px[..., None])[..., 0]
    return fit[..., 0], fit[..., 1:] @ warp.T


def grown(quads: Array, by_px: Array) -> Array:
    """With each edge moved outwards, `by_px` (N, 4)."""
    corners = as_complex(quads)
    sides = corners.take(NEXT, 1) - corners
    starts = corners - 1j * sides / np.abs(sides) * by_px
    return as_real(crossings(starts, sides, starts, sides))


def _border_points(cells: int, outer: bool) -> tuple[Array, Array]:
    """Two points on each border between the inner rows' cells: how far right, and down."""
    row, border, point = np.indices((cells - 2, cells - 1 + 2 * outer, 2)).reshape(3, -1)
    return (border + 1 - outer) / cells, (row + 1 + _ALONG_CELL[point]) / cells


@cache
def _border_shares(cells: int, outer: bool) -> Array:
    """Those of the rows, then of the columns."""
    across, along = _border_points(cells, outer)
    return np.concatenate([shares(across, along), shares(along, across)], axis=2)


@cache
def _warp_terms(cells: int) -> Array:
    """A polynomial's terms at the borders. The first two, a shift and a stretch, are left free."""
    x, y = 2 * np.array(_border_points(cells, True)) - 1
    degrees = range(_WARP_DEGREE + 1)
    return np.column_stack([x ** (n - k) * y**k for n in degrees for k in range(n + 1)])
