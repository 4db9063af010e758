"""A simulated camera that flies round the target, and its true pose."""

from dataclasses import fields

import numpy as np
from geometry_msgs.msg import PoseStamped
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from std_msgs.msg import Header

from ...geometry.calibration import Calibration
from ...geometry.camera import Camera
from ...pipeline.message_readers import frame_name
from ...pipeline.target_loader import load_target
from ...sim.build import Build, part_labels
from ...sim.camera import Conditions, SimCamera
from ...sim.rendering import Renderer
from ...sim.trajectory import HandHeldPath
from .. import parameter_tables
from ..io import message_builders
from ..io.cloud_builder import correspondence_cloud
from ..io.detector_link import DetectorEnd
from ..io.parameter_server import Settings, default_camera_frame

_FOCAL_PER_WIDTH = 0.7
_RANGE_PER_SIZE = 2.5, 5.5


class SimCameraNode(Node):
    def __init__(self) -> None:
        super().__init__("sim_camera")
        self._settings = settings = Settings(self, parameter_tables.SIM_CAMERA)
        target = load_target(settings["target"], settings["target_scale"])
        self._points = target.points
        near, far = (share * np.ptp(self._points, axis=0).max() for share in _RANGE_PER_SIZE)
        path = HandHeldPath(
            settings["seed"],
            self._points.mean(axis=0),
            (near, far),
            settings["speed"],
            settings["tremor_deg"],
        )
        faults = [settings[f"part_{name}"] for name in ("turn_deg", "shift_m", "bow_m")]
        build = Build(target, settings["seed"], *faults) if any(faults) else None
        # A cloud with no parts says that its points are exact.
        self._parts = part_labels(target) if build else None
        size = settings["width"], settings["height"]
        self._sim = SimCamera(path, settings["seed"], size, _FOCAL_PER_WIDTH * size[0], build=build)
        self._frame = frame_name(settings["camera_frame"]) or default_camera_frame(self)
        self._time_s = 0.0
        self._last_ns: int | None = None
        self._truths = self.create_publisher(PoseStamped, "~/true_pose", 10)
        self._infos = self.create_publisher(CameraInfo, "camera_info", 10)
        if settings["output"] == "images":
            self._renderer = Renderer(target, self._sim)
            self._images = self.create_publisher(Image, "image_raw", 2)
        elif settings["output"] == "correspondences":
            self._clouds = self.create_publisher(PointCloud2, "correspondences", 10)
            self._link = DetectorEnd(self)
            self._link.announce_target(target)

    def start(self) -> None:
        self.create_timer(1 / self._settings["rate_hz"], self._publish)

    def _publish(self) -> None:
        settings, sim = self._settings, self._sim
        sim.conditions = Conditions(
            **{field.name: settings[field.name] for field in fields(Conditions)}
        )
        now = self.get_clock().now()
        time_s = self._advance(now.nanoseconds)
        stamp, camera = now.to_msg(), sim.camera(time_s)
        optical = Header(stamp=stamp, frame_id=self._frame)
        world = Header(stamp=stamp, frame_id=frame_name(settings["world_frame"]))
        self._truths.publish(PoseStamped(header=world, pose=message_builders.pose_message(camera)))
        self._infos.publish(self._info(optical, camera))
        if settings["output"] == "images":
            gray = self._renderer.render(time_s, settings["blur_px"], settings["image_noise"])
            self._images.publish(message_builders.image_message(optical, gray))
        elif settings["output"] == "correspondences":
            seen = sim.sight(self._points, time_s, self._parts)
            self._clouds.publish(
                correspondence_cloud(world, seen.xyz, seen.uv, sim.image_size, seen.parts)
            )

    def _advance(self, now_ns: int) -> float:
        """The time along the path. It goes by frames, so that a seed always gives the same ones;
        but a rolling shutter is corrected by the motion between stamps, which must then be true."""
        if self._last_ns is not None:
            by_clock_s = min(max((now_ns - self._last_ns) / 1e9, 0.0), 1.0)
            rolling = self._sim.conditions.readout_s
            self._time_s += by_clock_s if rolling else 1 / self._settings["rate_hz"]
        self._last_ns = now_ns
        return self._time_s

    def _info(self, header: Header, camera: Camera) -> CameraInfo:
        size = self._sim.image_size
        K = camera.K.copy()
        K[0, 1] = 0  # skew is a fault, which no calibration knows of
        if self._settings["output"] == "matrices":
            return message_builders.camera_info(header, Calibration(size, K, P=camera.P))
        if self._settings["calibrated"]:
            return message_builders.camera_info(header, Calibration(size, K, self._sim.lens.D))
        return message_builders.uncalibrated_info(header, size)
