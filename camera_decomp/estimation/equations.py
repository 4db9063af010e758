"""The normal equations of many views, with each view's own unknowns eliminated."""

from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array
from .model import CAMERA, OWN
from .observation import PART, RESIDUAL
from .parts import TERMS

_BATCH_VIEWS = 64  # eliminated together: neighbours share parts, so the matrices stay small
_SHARED = np.r_[OWN:PART, RESIDUAL]
_BY_SHARED = np.ix_(_SHARED, _SHARED)
_SPAN = np.arange(TERMS)


class _Batch(NamedTuple):
    """Views that are eliminated together, and the columns of the whole system that they touch."""

    views: slice
    patches: Array  # those that lie on parts
    places: tuple[Array, Array]  # each one's view and part, counted within the batch
    columns: Array


class Sparsity:
    """Which rows belong together. A patch is the points of one part in one view.

    Patches are cut into chunks of one size, so that a single matrix product sums them all.
    """

    def __init__(self, views: Array, slots: Array, part_count: int) -> None:
        self.part_count, self.view_count = part_count, int(views[-1]) + 1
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
        self.size = CAMERA + TERMS * part_count
        self.shared = np.append(np.arange(CAMERA), self.size)  # the residual is a last column
        self.part_columns = CAMERA + TERMS * np.arange(part_count)[:, None] + _SPAN
        self.batches = list(map(self._batch, range(0, self.view_count, _BATCH_VIEWS)))

    def _batch(self, first: int) -> _Batch:
        views = slice(first, min(first + _BATCH_VIEWS, self.view_count))
        patches = np.arange(self.view_patches[first], self.view_patches[views.stop])
        patches = patches[self.patch_slots[patches] >= 0]
        slots, local = np.unique(self.patch_slots[patches], return_inverse=True)
        columns = np.concatenate([self.shared[:-1], self.part_columns[slots].ravel(), [self.size]])
        return _Batch(views, patches, (self.patch_views[patches] - first, local), columns)

    def sums_by_part(self, values: Array) -> Array:
        """Of `values`, which has an entry for each patch."""
        order = self.patch_slots.argsort(kind="stable")
        slots, starts = np.unique(self.patch_slots[order], return_index=True)
        sums = np.zeros((self.part_count + 1, *values.shape[1:]))  # the last is of exact points
        sums[slots] = np.add.reduceat(values[order], starts)
        return sums[:-1]

    def grams(self, rows: Array, weights: Array) -> Array:
        """(patches, C, C): the weighted products of the columns of `rows` (N, 2, C)."""
        padded = np.zeros((len(rows) + 1, *rows.shape[1:]))
        np.multiply(rows, np.sqrt(weights)[:, None, None], out=padded[:-1])
        chunks = padded.take(self.chunks, 0).reshape(len(self.chunks), -1, rows.shape[2])
        grams = chunks.swapaxes(1, 2) @ chunks
        if len(grams) == len(self.patch_chunks):
            return grams
        return np.add.reduceat(grams, self.patch_chunks)


class Equations:
    """`information` and `gradient` are what the views say of the model's whole vector.

    `sways` (K, 3) are the views' present errors in their rates of turn, which have a unit prior.
    `damping` is Marquardt's, on the poses.
    """

    def __init__(
        self, sparsity: Sparsity, grams: Array, sways: Array, damping: float = 0.0
    ) -> None:
        self._batches, size, shared = sparsity.batches, sparsity.size, sparsity.shared
        by_view = np.add.reduceat(grams, sparsity.view_patches[:-1])
        own, coupled = by_view[:, :OWN, :OWN].copy(), by_view[:, :OWN, _SHARED]
        diagonal = np.einsum("kii->ki", own)
        diagonal *= 1 + 1e-12 + damping
        diagonal[:, 6:] += 1.0
        coupled[:, 6:, -1] -= sways
        self._whiten = np.linalg.inv(np.linalg.cholesky(own))

        whole = np.zeros((size + 1, size + 1))
        whole[shared[:, None], shared] = by_view.sum(axis=0)[_BY_SHARED]
        if sparsity.part_count:
            by_part = sparsity.sums_by_part(grams[:, PART:RESIDUAL])
            across = by_part[:, :, _SHARED].reshape(-1, len(_SHARED))
            whole[CAMERA:size, shared], whole[shared, CAMERA:size] = across, across.T
            at = sparsity.part_columns
            whole[at[:, :, None], at[:, None]] = by_part[:, :, PART:RESIDUAL]

        self._whitened = [self._whiten_batch(batch, grams, coupled) for batch in sparsity.batches]
        self.pose_gain = 0.0  # how far the cost falls when the poses alone move
        for batch, whitened in zip(sparsity.batches, self._whitened):
            flat = whitened.reshape(-1, len(batch.columns))
            removed = flat.T @ flat
            if len(removed) == len(whole):
                whole -= removed
            else:
                whole[batch.columns[:, None], batch.columns] -= removed
            self.pose_gain += removed.item(-1)
        self.information, self.gradient = whole[:size, :size], whole[:size, size]

    def _whiten_batch(self, batch: _Batch, grams: Array, coupled: Array) -> Array:
        """(views, OWN, columns)."""
        coupled, parts = coupled[batch.views], (len(batch.columns) - len(_SHARED)) // TERMS
        by_part = np.zeros((len(coupled), parts, TERMS, OWN))
        by_part[batch.places] = grams[batch.patches, PART:RESIDUAL, :OWN]
        across = by_part.reshape(len(coupled), -1, OWN).swapaxes(1, 2)
        columns = coupled[:, :, :-1], across, coupled[:, :, -1:]
        return self._whiten[batch.views] @ np.concatenate(columns, 2)

    def sways_told(self, covariance: Array) -> Array:
        """(K,): how many of each view's three errors of rate its pixels have told, from 0 to 3,
        where the model has this `covariance`."""
        by_own, left = self._whiten[:, :, 6:].swapaxes(1, 2), []
        for batch, whitened in zip(self._batches, self._whitened):
            by_model, at = by_own[batch.views] @ whitened[:, :, :-1], batch.columns[:-1]
            left.append((by_model @ covariance[np.ix_(at, at)] * by_model).sum(axis=(1, 2)))
        return 3 - (by_own**2).sum(axis=(1, 2)) - np.concatenate(left)

    def own_steps(self, step: Array) -> Array:
        """(K, OWN): each view's best step, once the model has taken `step`."""
        pulls = np.append(-step, 1.0)
        batches = [w @ pulls[b.columns] for b, w in zip(self._batches, self._whitened)]
        return (np.concatenate(batches)[:, None] @ self._whiten)[:, 0]
