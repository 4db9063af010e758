"""The normal equations of many views, with each view's own unknowns eliminated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...geometry.arrays import Array
from ..model.parts import TERMS
from ..model.sighting import PART, RESIDUAL
from ..model.unknowns import CAMERA, OWN

_BATCH_VIEWS = 64  # eliminated together: neighbours share parts, so the matrices stay small
_SHARED = np.r_[OWN:PART, RESIDUAL]
_SPAN = np.arange(TERMS)


class Layout:
    """Which rows belong together. A patch is the points of one part in one view.

    Patches are cut into chunks of one size, so that a single matrix product sums them all.
    """

    def __init__(self, views: Array, slots: Array, part_count: int) -> None:
        self.part_count, self.view_count = part_count, int(views[-1]) + 1
        self.views, self.slots = views, slots
        order = np.lexsort((slots, views))
        labels = (views * (part_count + 1) + slots)[order]
        starts = np.flatnonzero(np.diff(labels, prepend=-2))
        counts = np.diff(starts, append=len(order))
        size = 4 if counts.mean() < 8 else 16
        chunks = -(-counts // size)
        self.patch_chunks = np.cumsum(chunks) - chunks
        places = np.arange(len(order)) + np.repeat(self.patch_chunks * size - starts, counts)
        self.chunks = np.full((chunks.sum(), size), len(order))  # the spare places read zeros
        self.chunks.flat[places] = order
        self.patch_views, self.patch_slots = views[order[starts]], slots[order[starts]]
        self.view_patches = self.patch_views.searchsorted(np.arange(self.view_count + 1))

    def grams(self, rows: Array, weights: Array) -> Array:
        """(patches, C, C): the weighted products of the columns of `rows` (N, 2, C)."""
        padded = np.zeros((len(rows) + 1, *rows.shape[1:]))
        np.multiply(rows, np.sqrt(weights)[:, None, None], out=padded[:-1])
        chunks = padded[self.chunks].reshape(len(self.chunks), -1, rows.shape[2])
        grams = chunks.swapaxes(1, 2) @ chunks
        if len(grams) == len(self.patch_chunks):
            return grams
        return np.add.reduceat(grams, self.patch_chunks)


class _Batch(NamedTuple):
    views: slice
    columns: Array
    whitened: Array  # (views, OWN, columns)


class Equations:
    """`information` and `gradient` are what the views say of the model's whole vector.

    `sways` (K, 3) are the views' present errors in their rates of turn, which have a unit prior.
    `damping` is Marquardt's, on the poses.
    """

    def __init__(self, layout: Layout, grams: Array, sways: Array, damping: float = 0.0) -> None:
        size = CAMERA + TERMS * layout.part_count
        by_view = np.add.reduceat(grams, layout.view_patches[:-1])
        own, coupled = by_view[:, :OWN, :OWN].copy(), by_view[:, :OWN, _SHARED]
        diagonal = np.einsum("kii->ki", own)
        diagonal *= 1 + 1e-12 + damping
        diagonal[:, 6:] += 1.0
        coupled[:, 6:, -1] -= sways
        self._whiten = np.linalg.inv(np.linalg.cholesky(own))

        # The residual rides along as a last column.
        whole = np.zeros((size + 1, size + 1))
        shared = np.r_[:CAMERA, size]
        whole[np.ix_(shared, shared)] = by_view.sum(axis=0)[np.ix_(_SHARED, _SHARED)]
        if layout.part_count:
            by_part = np.zeros((layout.part_count + 1, TERMS, RESIDUAL + 1))
            np.add.at(by_part, layout.patch_slots, grams[:, PART:RESIDUAL])
            across = by_part[:-1, :, _SHARED].reshape(-1, len(_SHARED))
            whole[CAMERA:size, shared], whole[shared, CAMERA:size] = across, across.T
            at = CAMERA + TERMS * np.arange(layout.part_count)[:, None] + _SPAN
            whole[at[:, :, None], at[:, None]] = by_part[:-1, :, PART:RESIDUAL]

        self._batches = []
        self.pose_gain = 0.0  # how far the cost falls when the poses alone move
        for first in range(0, layout.view_count, _BATCH_VIEWS):
            views = slice(first, min(first + _BATCH_VIEWS, layout.view_count))
            batch = self._whitened(layout, grams, coupled[views], views, size)
            flat = batch.whitened.reshape(-1, len(batch.columns))
            removed = flat.T @ flat
            whole[np.ix_(batch.columns, batch.columns)] -= removed
            self.pose_gain += float(removed[CAMERA, CAMERA])
            self._batches.append(batch)
        self.information, self.gradient = whole[:size, :size], whole[:size, size]

    def _whitened(
        self, layout: Layout, grams: Array, coupled: Array, views: slice, size: int
    ) -> _Batch:
        patches = np.arange(layout.view_patches[views.start], layout.view_patches[views.stop])
        patches = patches[layout.patch_slots[patches] >= 0]
        slots, local = np.unique(layout.patch_slots[patches], return_inverse=True)
        by_part = np.zeros((len(coupled), len(slots), TERMS, OWN))
        by_part[layout.patch_views[patches] - views.start, local] = grams[
            patches, PART:RESIDUAL, :OWN
        ]
        across = by_part.reshape(len(coupled), -1, OWN).swapaxes(1, 2)
        columns = np.r_[:CAMERA, size, (CAMERA + TERMS * slots[:, None] + _SPAN).ravel()]
        return _Batch(views, columns, self._whiten[views] @ np.concatenate([coupled, across], 2))

    def pulls_by_point(self, layout: Layout, rows: Array, points: Array) -> Array:
        """(2 * P, M): how an error that returns at each of P points in every view pulls the model.

        `rows` are weighted already, and `points` (N,) numbers their points from 0.
        """
        size, count = len(self.gradient), int(points.max()) + 1
        pulls = np.zeros((count, 2, size + 1))
        np.add.at(pulls[:, :, :CAMERA], points, rows[:, :, OWN:PART])
        moves = np.flatnonzero(layout.slots >= 0)
        columns = CAMERA + TERMS * layout.slots[moves, None, None] + _SPAN
        where = points[moves, None, None], np.arange(2)[:, None], columns
        np.add.at(pulls, where, rows[moves, :, PART:RESIDUAL])
        own = rows[:, :, :OWN] @ self._whiten[layout.views].swapaxes(1, 2)
        for views, columns, whitened in self._batches:
            some = slice(*layout.views.searchsorted([views.start, views.stop]))
            seen, local = np.unique(points[some], return_inverse=True)
            spread = np.zeros((len(seen), 2, len(whitened), OWN))
            spread[local, :, layout.views[some] - views.start] = own[some]
            taken = spread.reshape(2 * len(seen), -1) @ whitened.reshape(-1, len(columns))
            pulls[np.ix_(seen, np.arange(2), columns)] -= taken.reshape(len(seen), 2, -1)
        return pulls[:, :, :size].reshape(-1, size)

    def sways_told(self) -> Array:
        """(K,): how many of each view's three errors of rate its pixels have told, from 0 to 3."""
        return 3 - (self._whiten[:, :, 6:] ** 2).sum(axis=(1, 2))

    def own_steps(self, step: Array) -> Array:
        """(K, OWN): each view's best step, once the model has taken `step`."""
        pulls = np.append(-step, 1.0)
        batches: Sequence[Array] = [b.whitened @ pulls[b.columns] for b in self._batches]
        return (np.concatenate(batches)[:, None] @ self._whiten)[:, 0]
