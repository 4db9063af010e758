"""Matrices or correspondences in; the pose on TF and delta on /diagnostics out."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sensor_msgs.msg import CameraInfo, PointCloud2
from std_msgs.msg import String
from std_srvs.srv import Trigger

from ...geometry.calibration import Calibration
from ...geometry.errors import CameraDecompError
from ...pipeline.captions import READY, delta_caption, next_step
from ...pipeline.clouds import Correspondences, read_cloud
from ...pipeline.estimates import Pipeline, Stamps, estimate_from_matrix
from ...pipeline.message_readers import camera_frame, frame_name, read_camera_info, stamp_ns
from ...pipeline.outputs import write_calibration, write_target
from ...pipeline.tag_requests import TagFrame
from ...tracking.estimate import Estimate
from ...tracking.health import SkewLimits
from ...vision.annotation import Overlay, axes_in_image
from .. import parameter_tables
from ..io.detector_link import DecompEnd
from ..io.estimate_statuses import Reports
from ..io.markers import TargetMarkers
from ..io.parameter_server import calibration_of, default_camera_frame
from ..io.pose_topics import Outputs
from ..io.tag_topics import TagOutputs
from ..io.tf_output import StampedCamera, TfOutput
from .lifecycle import ManagedNode

_QUEUE = 10  # takes a burst, yet keeps latency bounded under a flood
_INFO_WAIT_S = 2.0
_STATUSES = ["skew", "pose", "calibration", "target"]


class DecompNode(ManagedNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("camera_decomp", parameter_tables.DECOMP, _STATUSES, **options)
        self._reports, self._outputs = Reports(self.diagnostics), Outputs(self)
        self._tf = TfOutput(self, self.settings, self._reports.no_tf)
        self._pipeline, self._stamps = Pipeline(), Stamps()
        self._detector, self._target_markers = DecompEnd(self, self._forget), TargetMarkers(self)
        self._default_frame, self._info_frame = default_camera_frame(self), ""
        self._info: Calibration | None = None
        self._first_pose_s = 0.0
        self._tag_outputs, self._remark = TagOutputs(self, self.diagnostics), ""
        self.create_service(Trigger, "~/reset", self._reset)
        self.create_service(Trigger, "~/save_calibration", self._save_calibration)
        self.create_service(Trigger, "~/save_target", self._save_target)

    def prepare(self) -> None:
        names = "intrinsics", "learn_target", "learn_shutter"
        options = {name: self.settings[name] for name in names}
        options["rectified"] = self.settings.switch("rectified")
        self._pipeline = Pipeline(calibration_of(self, self.settings), **options)

    def connect(self) -> None:
        self._tf.open()
        if self.settings["input"] == "camera_info":
            self.listen(CameraInfo, "camera_info", self._on_matrix, _QUEUE)
        else:
            self.listen(PointCloud2, "correspondences", self._on_cloud, _QUEUE)
            self.listen(CameraInfo, "camera_info", self._on_info, 1)
            on_tags = partial(self.health.attempt, self._on_tags)
            self.listen(String, self._detector.tags_topic, on_tags, _QUEUE)

    def disconnect(self) -> None:
        super().disconnect()
        self._tf.close()

    def tick(self) -> None:
        super().tick()
        if rivalry := self._tf.tick():
            self.diagnostics["pose"].note(rivalry, size=-1)
        self.health.judge_stamps(self.settings["max_stamp_age_s"])
        if (taken := self._pipeline.rectification.verdict) and taken.message != self._remark:
            self._remark = taken.message
            self.get_logger().info(taken.message)

    def _offset(self, stamp: int) -> int:
        """Apply stamp_offset_s. A stamp of zero means that there is none, so it is left alone."""
        return stamp and max(stamp + round(1e9 * self.settings["stamp_offset_s"]), 1)

    def _stamp_of(self, message: CameraInfo | PointCloud2) -> int:
        stamp = self._offset(stamp_ns(message.header))
        self._stamps.check(stamp)
        self.health.stamped(stamp)
        return stamp

    def _on_matrix(self, message: CameraInfo) -> None:
        stamp, info = self._stamp_of(message), read_camera_info(message).as_delivered()
        self._info, self._info_frame = info, message.header.frame_id
        try:
            estimate = estimate_from_matrix(info)
            self._publish(estimate, stamp, "", lambda: _lens_of(estimate, info.image_size))
        except CameraDecompError as error:
            self._reports.no_pose(str(error))
            raise
        finally:
            self._reports.matrix(info)

    def _on_info(self, message: CameraInfo) -> None:
        self._info, self._info_frame = read_camera_info(message), message.header.frame_id
        self._pipeline.take_info(self._info)

    def _on_cloud(self, cloud: PointCloud2) -> None:
        stamp, pipeline, frame = self._stamp_of(cloud), self._pipeline, cloud.header.frame_id
        seen = estimate = None
        pipeline.target = self._detector.target
        try:
            seen, size = read_cloud(cloud), pipeline.tracker.image_size
            if pipeline.target is not None and not pipeline.target.parts:
                self._reports.no_target()
                return
            estimate = pipeline.locate(seen, stamp / 1e9, self.settings["max_relative_sigma"])
            self._publish(estimate, stamp, frame, lambda: self._lens(estimate), seen)
            if size and (now := pipeline.tracker.image_size) and now != size:
                message = f"the image size is now {now[0]}x{now[1]}: starting afresh"
                self.health.warn(message, "image_size_changed")
            if ignored := seen.non_finite_rows:
                self.health.warn(f"left out {ignored} rows that hold NaN or infinity", "non_finite")
        except CameraDecompError as error:
            self._reports.no_pose(str(error))
            raise
        finally:
            self._reports.lens(pipeline.lens_status, estimate, pipeline.rectification)
            self._reports.target(pipeline.target_status, pipeline.part_names, pipeline.size_verdict)
            self._detector.answer(stamp_ns(cloud.header), lambda: self._overlay(seen, estimate))
            parts = seen.parts if seen else None
            self._target_markers.publish(self._detector.target, self._world_frame(frame), parts)

    def _on_tags(self, message: String) -> None:
        seen = TagFrame.from_json(message.data)
        stamp = self._offset(seen.stamp_ns) or self.get_clock().now().nanoseconds
        limits = self.settings["max_relative_sigma"], self.settings["max_tag_angle_sigma_deg"]
        self._pipeline.take_source(seen.rectified)
        poses = self._pipeline.locate_tags(seen.tags, stamp / 1e9, seen.image_size, *limits)
        self._tag_outputs.publish(poses, stamp, self._camera_frame(seen.image_frame), seen.dock)

    def _publish(
        self,
        estimate: Estimate,
        stamp: int,
        cloud_frame: str,
        lens: Callable[[], Calibration],
        seen: Correspondences | None = None,
    ) -> None:
        if self._stamps.accept(stamp):
            self.health.stamp_jumped_back()
            self._tf.rewind()
            self._outputs.clear_trail()
        if stamp == 0:
            message = "the stamp is zero, so the time of arrival stands in: stamp each frame"
            self.health.warn(message, "stamp_zero")
            stamp = self.get_clock().now().nanoseconds
        frames = self._world_frame(cloud_frame), self._camera_frame(self._detector.image_frame)
        pose = StampedCamera(estimate.camera, stamp, *frames, estimate.covariance)
        if not estimate.withheld:
            self._tf.publish(pose)  # first, since everything else can wait
        limits = SkewLimits(self.settings["delta_warn_deg"], self.settings["delta_error_deg"])
        level = self._reports.skew(estimate, limits)
        self._reports.pose(estimate)
        self._outputs.publish_delta(estimate)
        if not estimate.withheld:
            self._outputs.publish_pose(pose, lens)
            self._outputs.publish_markers(pose, estimate, level, lens, seen)

    def _world_frame(self, cloud_frame: str) -> str:
        return frame_name(self.settings["world_frame"]) or frame_name(cloud_frame) or "world"

    def _camera_frame(self, image_frame: str) -> str:
        frame: str | None = frame_name(self.settings["camera_frame"])
        if not frame and not self._awaits_info():
            frame = camera_frame(self._info, self._info_frame, image_frame)
        if frame is None:
            self._reports.frame_unknown(self._default_frame)
        return frame or self._default_frame

    def _awaits_info(self) -> bool:
        """Whether to wait for CameraInfo, which may reveal a stereo pair's second camera."""
        self._first_pose_s = self._first_pose_s or time.monotonic()
        if self._info is not None or time.monotonic() - self._first_pose_s > _INFO_WAIT_S:
            return False
        return bool(self.count_publishers(self.resolve_topic_name("camera_info")))

    def _lens(self, estimate: Estimate) -> Calibration:
        tracker = self._pipeline.tracker
        if tracker.lens_status.source == "calibration":
            return tracker.calibration()
        return _lens_of(estimate, tracker.image_size or (0, 0))

    def _overlay(self, seen: Correspondences | None, estimate: Estimate | None) -> Overlay:
        order = sorted(_STATUSES, key=lambda name: name != "pose")
        advice = next_step(self.diagnostics[name].verdict for name in order)
        if seen is None or estimate is None:
            return Overlay(advice)
        axes = []
        if not estimate.withheld:
            lens, R = self._pipeline.projection(estimate)
            with np.errstate(all="ignore"):
                axes = axes_in_image(lens, R, estimate.camera.center, seen.xyz[estimate.inliers])
        return Overlay(advice, advice == READY, delta_caption(estimate), axes)

    def _forget(self) -> None:
        self._pipeline.reset()
        self._outputs.clear_trail()

    def _reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._forget()
        response.success, response.message = True, "forgot all that was learned, and the trail"
        return response

    def _save_calibration(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        def write(path: Path) -> None:
            calibration = replace(self._pipeline.tracker.calibration(), name=self.file_name)
            path.parent.mkdir(parents=True, exist_ok=True)
            write_calibration(path, calibration, "save_calibration_file")

        return self._save(write, self.settings["save_calibration_file"], "camera_info", response)

    def _save_target(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        def write(path: Path) -> None:
            target = self._pipeline.measured_target()
            path.parent.mkdir(parents=True, exist_ok=True)
            write_target(path, target, "save_target_file")

        return self._save(write, self.settings["save_target_file"], "camera_targets", response)

    def _save(
        self, write: Callable[[Path], None], given: str, folder: str, response: Trigger.Response
    ) -> Trigger.Response:
        default = Path(os.environ.get("ROS_HOME") or "~/.ros", folder, f"{self.file_name}.yaml")
        path = Path(given or default).expanduser()
        try:
            write(path)
            response.success, response.message = True, str(path)
        except (CameraDecompError, OSError) as error:
            response.success, response.message = False, str(error)
        return response


def _lens_of(estimate: Estimate, image_size: tuple[int, int]) -> Calibration:
    K = estimate.camera.K.copy()
    K[0, 1] = 0  # CameraInfo has no place for skew
    return Calibration(image_size, K, estimate.distortion, estimate.model)
