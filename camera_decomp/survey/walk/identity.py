"""Which sightings are of one physical tag. An id alone does not prove it.

Sightings of an id form a cluster when they share a sound link, or follow each other in a video. A
misread is then a cluster of its own, and an id that was printed twice has two large ones. Clusters
of one id are joined unless the layout puts them in different places. Those nearest in time go
first: a wrong join could make right ones look wrong, and a camera cannot leap across a building.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from ...geometry.arrays import Array, Mask
from ..planar import angle_between
from ..sightings import Sightings, successors
from ..solved import REAL_SHARE, is_real
from .layout import Layout, components, lay_out
from .links import Link

# How far the layout may stray along a path of links.
_DRIFT, _TURN_RAD, _TURN_RAD_PER_ROOT_M = 0.25, math.radians(35), math.radians(5)
_OUTNUMBERED = 4  # times as many sightings, for one id to be believed over another in its place
_TRACKED_STEP_S, _UNBROKEN_S = 0.6, 3.0
_FEWEST_PAIRS, _PAIR_SHARE = 3, 0.03
_REAL_COUNT = 5  # a second place with this many sightings is no misread


class Identities(NamedTuple):
    """For each sighting, whether it was `misread`, and which `copy` of its part it shows: 0 if the
    part is in one place, else from 1. `twice` are the parts in several, and `hinges` those that
    join two halves of the map by their id alone.
    """

    misread: Mask
    copy: Array
    twice: set[int]
    hinges: set[int]


def identify(seen: Sightings, links: list[Link], stamps_s: Array, sizes_m: Array) -> Identities:
    """`stamps_s` is each frame's time, and `sizes_m` each part's side."""
    following = successors(seen, stamps_s, _TRACKED_STEP_S)
    same = [np.column_stack([np.arange(len(seen)), following])[following >= 0]]
    sighted = np.bincount(seen.part)
    for link in links:
        # Two misreads can agree by chance, which would tie their real neighbours together.
        if len(link.pairs) >= max(
            _FEWEST_PAIRS, _PAIR_SHARE * sighted[seen.part[link.pairs[0]]].min()
        ):
            same += [np.column_stack([side[:-1], side[1:]]) for side in link.pairs.T]
    cluster = components(len(seen), np.vstack(same))
    count = np.bincount(cluster)
    part = seen.part[np.unique(cluster, return_index=True)[1]]
    layout = lay_out(links, cluster, len(count))
    false = _in_anothers_place(layout, part, count, sizes_m[part], seen.frame, cluster)
    layout = lay_out(links, np.where(false[cluster], -1, cluster), len(count))

    waiting = _candidates(seen, cluster, false, stamps_s[seen.frame])
    tag, hinges = _join(layout, waiting, sizes_m[part])

    real = is_real(np.bincount(tag, count * ~false, len(count)), part, _REAL_COUNT)
    tags = np.bincount(part[real], minlength=len(sizes_m))
    misread = ~real[tag[cluster]]
    copy = np.where(tags[seen.part] > 1, np.cumsum(real)[tag[cluster]], 0)
    twice = set(np.flatnonzero(tags > 1).tolist())
    # Copies that hang side by side can pass for one tag, but for being in one frame.
    key = np.where(misread, -1 - np.arange(len(seen)), seen.frame * len(count) + tag[cluster])
    _, which, alike = np.unique(key, return_inverse=True, return_counts=True)
    doubled = np.bincount(seen.part, alike[which] > 1)
    twice |= set(np.flatnonzero(doubled > 2 + REAL_SHARE * np.bincount(seen.part)).tolist())
    misread |= alike[which] > 1
    return Identities(misread, copy * ~misread, twice, set(part[hinges].tolist()) - twice)


def _candidates(
    seen: Sightings, cluster: Array, false: Mask, time_s: Array
) -> list[tuple[float, int, int]]:
    """Clusters of one id that may be one tag, after how long the id was out of sight between
    them, the likeliest first."""
    count = np.bincount(cluster)
    gaps: dict[tuple[int, int], float] = {}
    by_id = np.argsort(seen.part, kind="stable")
    steps_s = np.abs(np.diff(time_s[by_id]))
    # A cluster in between may be a misread, so the larger ones are also paired without it.
    for least in 1, 2, _REAL_COUNT:
        places = np.flatnonzero((~false & (count >= least))[cluster[by_id]])
        order = by_id[places]
        changes = (np.diff(seen.part[order]) == 0) & (np.diff(cluster[order]) != 0)
        for before, after in zip(places[:-1][changes], places[1:][changes]):
            a, b = sorted(cluster[by_id[[before, after]]])
            gaps[a, b] = min(gaps.get((a, b), math.inf), steps_s[before:after].max())
    largest = {seen.part[i]: cluster[i] for i in np.argsort((count * ~false)[cluster])}
    for index in np.unique(cluster, return_index=True)[1][~false]:
        a, b = sorted((cluster[index], largest[seen.part[index]]))
        gaps.setdefault((a, b), math.inf)
    found = sorted((min(count[a], count[b]) == 1, gap, a, b) for (a, b), gap in gaps.items())
    return [(gap, a, b) for _, gap, a, b in found]


def _in_anothers_place(
    layout: Layout, part: Array, count: Array, size_m: Array, frame: Array, cluster: Array
) -> Mask:
    """Small clusters that lie on a much larger one of another id, and are never seen with it."""
    frames = defaultdict(set)
    for index, number in zip(cluster.tolist(), frame.tolist()):
        frames[index].add(number)
    false = np.zeros(len(part), bool)
    tree = cKDTree(layout.center)
    for index, near in enumerate(tree.query_ball_point(layout.center, 1.5 * size_m)):
        false[index] = any(
            count[other] >= _OUTNUMBERED * count[index]
            and layout.group[other] == layout.group[index]
            and part[other] != part[index]
            and frames[index].isdisjoint(frames[other])
            for other in near
        )
    return false


def _join(
    layout: Layout, waiting: list[tuple[float, int, int]], size_m: Array
) -> tuple[Array, list[int]]:
    """For each cluster, one that stands for its whole tag; and those joined on trust alone."""
    R, center, group = layout.R.copy(), layout.center.copy(), layout.group.copy()
    tag, paths, graph = np.arange(len(group)), layout.paths.tolil(), None
    trusted = set()
    for gap_s, a, b in waiting:
        if tag[a] == tag[b]:
            continue
        if group[a] != group[b]:
            moved, turn = group == group[b], R[a] @ R[b].T
            if gap_s > _UNBROKEN_S and min(moved.sum(), (group == group[a]).sum()) > 2:
                trusted.add((a, b))
            center[moved] = (center[moved] - center[b]) @ turn.T + center[a]
            R[moved], group[moved] = turn @ R[moved], group[a]
        else:
            graph = paths.tocsr() if graph is None else graph
            lengths_m, before = dijkstra(graph, False, a, return_predecessors=True)
            near = np.linalg.norm(center[a] - center[b]) < size_m[a] + _DRIFT * lengths_m[b]
            most_turn = _TURN_RAD + _TURN_RAD_PER_ROOT_M * math.sqrt(lengths_m[b])
            if not (near and angle_between(R[a], R[b]) < most_turn):
                continue
            step = b
            while step != a:  # a loop that closes vouches for every join on it
                trusted.discard((min(step, before[step]), max(step, before[step])))
                step = before[step]
        paths[a, b], graph = 1e-9, None
        tag[tag == tag[b]] = tag[a]
    return tag, [a for a, _ in trusted]
