"""Matrices or correspondences in; the pose on TF and delta on /diagnostics out."""

import os
from dataclasses import replace
from pathlib import Path

from sensor_msgs.msg import CameraInfo, PointCloud2
from std_srvs.srv import Trigger

from ...formats.calibrations import load_calibration, save_calibration
from ...geometry.calibration import Calibration
from ...geometry.errors import CameraDecompError
from ...pipeline.clouds import read_cloud
from ...pipeline.estimates import Pipeline, Stamps, estimate_from_matrix
from ...pipeline.message_readers import frame_name, read_camera_info, stamp_ns
from ...tracking.estimate import Estimate
from ...tracking.health import SkewLimits
from .. import parameter_tables
from ..io.estimate_statuses import Reports
from ..io.parameter_server import default_camera_frame
from ..io.pose_topics import Outputs
from ..io.tf_output import StampedCamera, TfOutput
from .lifecycle import ManagedNode

_QUEUE = 10  # takes a burst, yet keeps latency bounded under a flood


class DecompNode(ManagedNode):
    def __init__(self) -> None:
        super().__init__("camera_decomp", parameter_tables.DECOMP, ["skew", "pose", "calibration"])
        self._reports, self._outputs = Reports(self.diagnostics), Outputs(self)
        self._tf = TfOutput(self, self.settings, self._reports.no_tf)
        self._pipeline, self._stamps = Pipeline(), Stamps()
        self._default_frame, self._info_frame = default_camera_frame(self), ""
        self.create_service(Trigger, "~/reset", self._reset)
        self.create_service(Trigger, "~/save_calibration", self._save_calibration)

    def prepare(self) -> None:
        path = self.settings["calibration_file"]
        calibration = load_calibration(path) if path else None
        self._pipeline = Pipeline(
            calibration, self.settings["intrinsics"], self.settings["rectified"]
        )

    def connect(self) -> None:
        self._tf.open()
        if self.settings["input"] == "camera_info":
            self.listen(CameraInfo, "camera_info", self._on_matrix, _QUEUE)
        else:
            self.listen(PointCloud2, "correspondences", self._on_cloud, _QUEUE)
            self.listen(CameraInfo, "camera_info", self._on_info, 1)

    def disconnect(self) -> None:
        super().disconnect()
        self._tf.close()

    def tick(self) -> None:
        super().tick()
        self._tf.tick()

    def _on_matrix(self, message: CameraInfo) -> None:
        stamp = stamp_ns(message.header)
        self._stamps.check(stamp)
        info = read_camera_info(message)
        self._info_frame = message.header.frame_id
        try:
            self._publish(estimate_from_matrix(info), stamp, "", info.image_size)
        except CameraDecompError as error:
            self._reports.no_pose(str(error))
            raise
        finally:
            self._reports.matrix(info)

    def _on_info(self, message: CameraInfo) -> None:
        self._info_frame = message.header.frame_id
        self._pipeline.take_info(read_camera_info(message))

    def _on_cloud(self, cloud: PointCloud2) -> None:
        stamp, estimate = stamp_ns(cloud.header), None
        self._stamps.check(stamp)
        try:
            seen, size = read_cloud(cloud), self._pipeline.tracker.image_size
            estimate = self._pipeline.locate(seen, stamp / 1e9, self.settings["max_relative_sigma"])
            self._publish(estimate, stamp, cloud.header.frame_id, None)
            if size and (now := self._pipeline.tracker.image_size) and now != size:
                self.health.warn(f"the image size is now {now[0]}x{now[1]}: starting afresh")
            if ignored := seen.non_finite_rows:
                self.health.warn(f"left out {ignored} rows that hold NaN or infinity")
        except CameraDecompError as error:
            self._reports.no_pose(str(error))
            raise
        finally:
            self._reports.lens(self._pipeline.lens_status, estimate)

    def _publish(
        self, estimate: Estimate, stamp: int, cloud_frame: str, matrix_size: tuple[int, int] | None
    ) -> None:
        settings = self.settings
        if self._stamps.accept(stamp):
            self.health.warn("the stamp jumped backwards, as when a bag loops: carrying on from it")
            self._tf.rewind()
            self._outputs.clear_trail()
        if stamp == 0:
            self.health.warn(
                "the stamp is zero, so the time of arrival stands in: stamp each frame"
            )
            stamp = self.get_clock().now().nanoseconds
        pose = StampedCamera(
            estimate.camera,
            stamp,
            frame_name(settings["world_frame"]) or frame_name(cloud_frame) or "world",
            frame_name(settings["camera_frame"])
            or frame_name(self._info_frame)
            or self._default_frame,
            estimate.covariance,
        )
        if not estimate.withheld:
            self._tf.publish(pose)  # first, since everything else can wait
        limits = SkewLimits(settings["delta_warn_deg"], settings["delta_error_deg"])
        level = self._reports.skew(estimate, limits)
        self._reports.pose(estimate)
        self._outputs.publish_delta(estimate)
        if not estimate.withheld:
            self._outputs.publish_pose(pose, level, lambda: self._lens(estimate, matrix_size))

    def _lens(self, estimate: Estimate, matrix_size: tuple[int, int] | None) -> Calibration:
        tracker = self._pipeline.tracker
        if matrix_size is None and tracker.lens_status.source == "calibration":
            return tracker.calibration()
        K = estimate.camera.K.copy()
        K[0, 1] = 0  # CameraInfo has no place for skew
        return Calibration(matrix_size or tracker.image_size or (0, 0), K, estimate.distortion)

    def _reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._pipeline.tracker.reset()
        self._outputs.clear_trail()
        response.success, response.message = True, "forgot the learned lens and the trail"
        return response

    def _save_calibration(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        name = f"{self.get_namespace()}/{self.get_name()}".lstrip("/").replace("/", "_")
        folder = Path(os.environ.get("ROS_HOME") or "~/.ros", "camera_info")
        path = Path(self.settings["save_calibration_file"] or folder / f"{name}.yaml").expanduser()
        try:
            calibration = replace(self._pipeline.tracker.calibration(), name=name)
            path.parent.mkdir(parents=True, exist_ok=True)
            save_calibration(path, calibration)
            response.success, response.message = True, str(path)
        except (CameraDecompError, OSError) as error:
            response.success, response.message = False, str(error)
        return response
