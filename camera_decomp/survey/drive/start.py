"""Where a drive's solver starts: its keyframes, and its visits joined into placed tags."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation.lenses import Sensor
from ...geometry.arrays import Array
from ...localization import twists
from ...localization.feeds import exposure_delays
from ...localization.motion import ERRORS
from ...localization.priors import ODOMETRY_SIGMAS
from ...localization.state import RobotState
from ..sightings import Collector
from ..solved import RARE, TWICE, Omissions, UnlinkedError, check_count, is_real
from . import placing
from .adjustment import Problem, Scene
from .chain import FEWEST_IN_A_ROW, Views, chain_of, visits
from .log import DriveLog
from .loops import Visits, close_loops

_REAL_COUNT = 8  # a second place with this many sightings is no misread


class Start(NamedTuple):
    """The problem's tags are numbered apart from the parts, since an id may hang in two places.

    `parts` and `sightings` (L,) are each tag's part, and how often it was seen.
    """

    problem: Problem
    scene: Scene
    parts: Array
    sightings: Array


def keyframes(collected: Collector, log: DriveLog, omitted: Omissions) -> tuple[Problem, Array]:
    """A problem with no cameras yet, and how many sightings each visit has."""
    seen, stamps_s = collected.sightings(), np.array(collected.stamps_s)
    cameras = np.zeros(len(stamps_s), int)
    for number, camera in enumerate(log.cameras):
        cameras[camera.frames] = number
    first_s, last_s = log.odometry.times_s[[0, -1]]
    timed = (first_s <= stamps_s) & (stamps_s <= last_s)
    seen = seen.only(timed[seen.frame] & (seen.part >= collected.boards))
    if not len(seen):
        raise UnlinkedError(
            "no tag was seen while there was odometry: stamp the pictures and the odometry "
            "by one clock, or give --no-odometry"
        )
    visit = visits(seen, stamps_s[seen.frame], cameras[seen.frame], log)
    lasting = np.bincount(visit)[visit] >= FEWEST_IN_A_ROW
    if not lasting.any():
        raise UnlinkedError(
            f"no tag was seen in {FEWEST_IN_A_ROW} frames in a row: drive more slowly, "
            "use larger tags, or give --no-odometry"
        )
    omitted.misread += int(np.count_nonzero(~lasting))
    omitted.left_out |= dict.fromkeys(np.setdiff1d(seen.part, seen.part[lasting]).tolist(), RARE)
    seen, visit = seen.only(lasting), visit[lasting]
    check_count(len(np.unique(seen.part)))
    chain, views = chain_of(seen, stamps_s[seen.frame], cameras[seen.frame], visit, log)
    blank = RobotState.blank(len(log.cameras), np.zeros(ERRORS), ODOMETRY_SIGMAS)
    return Problem(chain, views, _delays(views, log), blank, np.empty(0, bool)), np.bincount(visit)


def _delays(views: Views, log: DriveLog) -> Array:
    delays = np.zeros(views.uv.shape[:2])
    for number in np.unique(views.camera):
        camera, own = log.cameras[number], views.camera == number
        sensor = Sensor(camera.image_size, views.uv[own].reshape(-1, 2))
        delays[own] = exposure_delays(views.uv[own], sensor, camera.calibration)
    return delays


def joined(problem: Problem, rig: Array, sightings: Array, omitted: Omissions) -> Start:
    """`sightings` are counted by visit, and `rig` is the first one."""
    views, chain = problem.views, problem.chain
    rows = np.sort(placing.largest_views(views, views.visit))
    best, poses = views.only(rows), placing.seen_poses(problem, rig, rows)[:, 0]
    unsure = np.diag(ODOMETRY_SIGMAS / 2) ** 2
    closure = close_loops(chain, Visits(best.keyframe, best.part, poses), rig[:ERRORS], unsure)

    part = best.part[np.unique(closure.tag, return_index=True)[1]]
    support = np.bincount(closure.tag, sightings[best.visit])
    real = is_real(support, part, _REAL_COUNT)
    omitted.misread += int(support[~real].sum())
    omitted.left_out |= dict.fromkeys(np.flatnonzero(np.bincount(part[real]) > 1).tolist(), TWICE)
    tag = np.zeros(len(sightings), int)
    tag[best.visit] = np.where(real, np.cumsum(real) - 1, -1)[closure.tag]
    views, sized = views._replace(part=tag[views.visit]), np.zeros(real.sum(), bool)
    problem = replace(problem, views=views, sized=sized).only(views.part >= 0)

    # Each keyframe follows the odometry from the visit that is nearest in the chain.
    reckoned = chain.reckoned(closure.errors)
    nearest = np.interp(np.arange(len(chain)), best.keyframe, np.arange(len(rows))).round()
    corrections = closure.poses @ twists.inverted_each(reckoned[best.keyframe])
    rig = np.append(closure.errors, rig[ERRORS:])
    scene = placing.placed(problem, rig, corrections[nearest.astype(int)] @ reckoned)
    return Start(problem, scene, part[real], support[real].astype(int))
