"""All that a bag's transforms say of a robot: its odometry, its cameras' mounts and its own map."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..formats.recordings.bags import Bag
from ..geometry.arrays import Array
from ..geometry.errors import CameraDecompError, MalformedInputError
from ..localization.odometry import SAMPLE_S
from .bag_cameras import BagCamera, transform_topics
from .message_readers import frame_name, read_camera_info
from .mounts import UnusableCameraError, camera_mount
from .robot import Frames
from .transforms import REWIND_NS, NoTransformError, TransformTree

_LOOK_NS = 200 * 10**6  # between looks at the mounts and at the robot's own map
_MOUNT_MOVES = 0.01  # metres or radians


class Motion(NamedTuple):
    """Poses (N, 4, 4) by their stamps (N,) in seconds, and 4x4 mounts by the cameras' names.

    `unmounted` says why a camera has no mount. `world` is the odometry's frame in the world's.
    """

    odometry: tuple[Array, Array]
    world: tuple[Array, Array]
    mounts: dict[str, Array]
    unmounted: dict[str, str]


def read_motion(
    bag: Bag, frames: Frames, cameras: Sequence[BagCamera], progress: Callable[[], object] = bool
) -> Motion:
    """Raises NoTransformError if there is no odometry. `frames.world` may be empty."""
    world, odom, base = map(frame_name, frames)
    tree, static, mounts = TransformTree(), transform_topics(bag), _Mounts(bag, cameras, base)
    odometry, placed, looked, last = dict[int, Array](), dict[int, Array](), 0, 0
    for topic, _, message in bag.messages(*static):
        progress()
        for link in message.transforms if message else ():
            with suppress(MalformedInputError):  # the odometry's other samples will do
                tree.add(link, static[topic])
        try:
            stamp = (tree.span_ns(odom, base) or (0, 0))[1]
        except NoTransformError:
            continue
        if stamp and stamp < last - REWIND_NS:
            raise MalformedInputError(
                f"{bag.path}: its clock goes back by {(last - stamp) / 1e9:.0f} s: "
                "survey each drive by itself, and give the first one's map as --target"
            )
        if stamp - last > round(1e9 * SAMPLE_S):  # the Odometer would keep no more
            odometry[last := stamp] = tree.lookup(odom, base, stamp)
        if last > looked + _LOOK_NS:
            mounts.look(tree, looked := last)
            with suppress(NoTransformError):
                placed[last] = tree.lookup(world, odom, last)
    if tree.span_ns(odom, base) is None or len(odometry) < 2:
        raise NoTransformError(f"{odom} -> {base} never changes")
    mounts.look(tree, last)
    return Motion(_stacked(odometry), _stacked(placed), mounts.found, mounts.problems)


def _stacked(poses: dict[int, Array]) -> tuple[Array, Array]:
    return np.array([*poses]) / 1e9, np.reshape([*poses.values()], (-1, 4, 4))


class _Mounts:
    def __init__(self, bag: Bag, cameras: Sequence[BagCamera], base: str) -> None:
        self.found: dict[str, Array] = {}
        self.problems: dict[str, str] = {}
        self._base, self._stated = base, {}
        for name, topic, info_topic in cameras:
            first, info, calibration = bag.first(topic), info_topic and bag.first(info_topic), None
            with suppress(CameraDecompError):
                calibration = read_camera_info(info) if info else None
            default = f"{topic.rpartition('/')[0]}/camera_optical_frame".lstrip("/")
            own, infos = (getattr(m, "header", None) for m in (first, info))
            frames = (header.frame_id if header else "" for header in (own, infos))
            self._stated[name] = next(frames), default, calibration, next(frames)

    def look(self, tree: TransformTree, stamp: int) -> None:
        for name, stated in [*self._stated.items()]:
            try:
                mount = camera_mount(tree, self._base, stamp, *stated)
            except UnusableCameraError as error:
                self.problems[name] = str(error)
                self.found.pop(name, None)
                continue
            self.problems.pop(name, None)
            if np.abs(self.found.setdefault(name, mount) - mount).max() > _MOUNT_MOVES:
                self.problems[name] = "its mount moves in TF: hold its joints still as you drive"
                del self.found[name], self._stated[name]
