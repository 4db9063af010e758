"""A simulated robot that drives round a hall: its odometry, its cameras and its true pose."""

from functools import partial

from geometry_msgs.msg import PoseStamped, TransformStamped
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from ...geometry.errors import MalformedInputError
from ...pipeline.robot import Frames
from ...sim.filming import robot_renderer
from ...sim.robot import Drive
from ..io import message_builders as build
from ..io.cloud_builder import correspondence_cloud
from ..io.detector_link import DetectorEnd
from ..io.parameter_server import Settings
from ..io.tf_watch import STATIC_QOS
from ..robot_parameters import SIM_ROBOT

_ODOMETRY_HZ = 50
_DRIVE_S = 3600.0  # after which the robot stands
_CAMERAS = ("front", "rear")
_FRAMES = Frames()


class SimRobotNode(Node):
    def __init__(self) -> None:
        super().__init__("sim_robot")
        self._settings = settings = Settings(self, SIM_ROBOT)
        names = settings["cameras"]
        if not set(names) <= set(_CAMERAS):
            raise MalformedInputError(f"cameras must be front, rear or both, not {names}")
        self._drive = drive = Drive(settings["seed"], _DRIVE_S, tuple(names))
        self._start_ns: int | None = None
        self._tf = self.create_publisher(TFMessage, "/tf", 100)
        self._static = self.create_publisher(TFMessage, "/tf_static", STATIC_QOS)
        self._truths = self.create_publisher(PoseStamped, "~/true_pose", 10)
        self._infos = {n: self.create_publisher(CameraInfo, f"{n}/camera_info", 10) for n in names}
        if settings["output"] == "images":
            self._renderers = {n: robot_renderer(drive, n, settings["seed"]) for n in names}
            self._outputs = {n: self.create_publisher(Image, f"{n}/image_raw", 2) for n in names}
        else:
            topics = {name: f"{name}/correspondences" for name in names}
            self._outputs = {n: self.create_publisher(PointCloud2, topics[n], 10) for n in names}
            for topic in topics.values():
                DetectorEnd(self, topic).announce_target(drive.target)

    def start(self) -> None:
        mounts = [
            build.fill_transform(TransformStamped(), 0, _FRAMES.base, f"{name}_optical", *cam.urdf)
            for name, cam in self._drive.cameras.items()
        ]
        self._static.publish(TFMessage(transforms=mounts))
        self.create_timer(1 / _ODOMETRY_HZ, self._move)
        for name in self._drive.cameras:
            self.create_timer(1 / self._settings["rate_hz"], partial(self._film, name))

    def _now(self) -> tuple[int, float]:
        """The stamp, and the time along the drive."""
        now_ns = self.get_clock().now().nanoseconds
        if self._start_ns is None or now_ns < self._start_ns:
            self._start_ns = now_ns
        return now_ns, (now_ns - self._start_ns) / 1e9

    def _move(self) -> None:
        stamp, time_s = self._now()
        time_s = min(time_s, _DRIVE_S)
        header = Header(stamp=build.time_message(stamp), frame_id=_FRAMES.world)
        truth = build.frame_pose(*self._drive.pose(time_s))
        self._truths.publish(PoseStamped(header=header, pose=truth))
        odometry = self._drive.odometry(time_s)
        link = build.fill_transform(TransformStamped(), stamp, *_FRAMES[1:], *odometry)
        self._tf.publish(TFMessage(transforms=[link]))

    def _film(self, name: str) -> None:
        """The picture is stamped now, and was exposed as long ago as the driver is late."""
        (stamp, time_s), camera = self._now(), self._drive.cameras[name]
        exposed_s = min(max(time_s - camera.late_s, 0.0), _DRIVE_S)
        optical = Header(stamp=build.time_message(stamp), frame_id=f"{name}_optical")
        self._infos[name].publish(build.uncalibrated_info(optical, camera.image_size))
        if self._settings["output"] == "images":
            message = build.image_message(optical, self._renderers[name].render(exposed_s))
        else:
            world = Header(stamp=optical.stamp, frame_id=_FRAMES.world)
            message = correspondence_cloud(world, *self._drive.corners(name, exposed_s))
        self._outputs[name].publish(message)
