"""Odometry on TF and each camera's correspondences in; map -> odom out."""

from functools import partial
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import CameraInfo, PointCloud2
from std_msgs.msg import String
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from ...geometry.errors import CameraDecompError
from ...pipeline.captions import READY, next_step
from ...pipeline.clouds import read_cloud
from ...pipeline.message_readers import stamp_ns
from ...pipeline.robot import Frames, RobotPipeline, camera_name
from ...pipeline.tag_requests import TagFrame
from ...tracking.tags import TagLimits
from ...vision.annotation import Overlay
from ..io.detector_link import DecompEnd
from ..io.map_to_odom import PERIOD_S, MapToOdom, OdometryClock
from ..io.rig_store import RigStore
from ..io.robot_topics import RobotOutputs
from ..io.status_publisher import steady_timer
from ..io.tag_topics import TagOutputs
from ..io.tf_watch import STATIC_QOS
from ..robot_parameters import LOCALIZER
from .lifecycle import ManagedNode

_TF_QUEUE, _CLOUD_QUEUE = 100, 10  # about a second of each


class LocalizerNode(ManagedNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("localizer", LOCALIZER, [], **options)
        self._spaces = {
            camera_name(space): space.rstrip("/") + "/" for space in self.settings["cameras"]
        }
        self._detectors = {
            name: DecompEnd(self, clouds=f"{space}correspondences")
            for name, space in self._spaces.items()
        }
        self._tf, self._outputs = MapToOdom(self), RobotOutputs(self)
        self._odometry_clock = OdometryClock(self)
        self._tag_outputs = TagOutputs(self, self.diagnostics)
        self._pipeline = self._new_pipeline(Frames(), "")
        self.diagnostics.add([*self._pipeline.statuses(), "rig"])
        self._in_view: dict[str, list[int]] = {}
        self._frame_counts = {f"camera {name}": {"frames": 0} for name in self._spaces}
        self._static = None
        self.create_service(Trigger, "~/save_rig", self._save_rig)
        steady_timer(self, PERIOD_S, self._broadcast)

    def prepare(self) -> None:
        frames = Frames(*(self.settings[f"{name}_frame"] for name in Frames._fields))
        self._pipeline = self._new_pipeline(frames, self.settings["rig_file"])
        self._outputs.clear_trail()

    def _new_pipeline(self, frames: Frames, rig_file: str) -> RobotPipeline:
        cameras = {
            name: self.resolve_topic_name(f"{space}camera_optical_frame").lstrip("/")
            for name, space in self._spaces.items()
        }
        pipeline = RobotPipeline(cameras, frames, self.settings.switch("rectified"))
        self._rig = RigStore(rig_file, self.file_name)
        try:
            pipeline.start(self._rig.load())
        except CameraDecompError as error:
            self._rig.refuse(str(error))
        return pipeline

    def connect(self) -> None:
        self._tf.open(self._pipeline.frames)
        self._odometry_clock.set(None)
        self.listen(TFMessage, "/tf", partial(self._on_tf, static=False), _TF_QUEUE)
        on_static = partial(self.health.handle, partial(self._on_tf, static=True))
        self._static = self.create_subscription(TFMessage, "/tf_static", on_static, STATIC_QOS)
        inputs = [(PoseWithCovarianceStamped, "initialpose", self._pipeline.take_initial_pose, 1)]
        for name, space in self._spaces.items():
            inputs += [
                (CameraInfo, f"{space}camera_info", partial(self._pipeline.take_info, name), 1),
                (
                    PointCloud2,
                    f"{space}correspondences",
                    partial(self._on_cloud, name),
                    _CLOUD_QUEUE,
                ),
            ]
        for kind, topic, work, depth in inputs:
            self.listen(kind, topic, partial(self.health.handle, work), depth)
        for name, detector in self._detectors.items():
            on_tags = partial(self.health.attempt, partial(self._on_tags, name))
            self.listen(String, detector.tags_topic, on_tags, _CLOUD_QUEUE)

    def disconnect(self) -> None:
        super().disconnect()
        if self._static is not None:
            self.destroy_subscription(self._static)
            self._static = None

    def destroy_node(self) -> None:
        self._tf.close()
        super().destroy_node()

    def tick(self) -> None:
        super().tick()
        if not self.inputs:
            return
        self.health.judge_stamps(None)
        now_ns = self._odometry_clock.now_ns()
        statuses = self._pipeline.statuses(None if now_ns is None else now_ns / 1e9)
        for name, (verdict, values) in statuses.items():
            self.diagnostics[name].note(verdict, {**values, **self._frame_counts.get(name, {})})
        self.diagnostics["rig"].note(self._rig.verdict)
        if fault := self._tf.tick():
            self.diagnostics["pose"].note(fault, statuses["pose"].values, size=1)
        in_view = {part for parts in self._in_view.values() for part in parts}
        self._outputs.draw(self._pipeline, in_view)
        self._in_view.clear()

    def _on_tf(self, message: TFMessage, static: bool) -> None:
        pipeline = self._pipeline
        for transform in message.transforms:
            self._tf.hear(transform, static)
            rewinds = pipeline.rewinds
            try:
                if not pipeline.take_transform(transform, static):
                    continue
            except CameraDecompError as error:  # the message's other transforms may be good
                self.health.drop(str(error))
                continue
            if pipeline.rewinds > rewinds:
                self.health.stamp_jumped_back()
                self._tf.rewind()
                self._outputs.clear_trail()
            self._odometry_clock.set(pipeline.odometry_ns)
            self.health.stamped(pipeline.odometry_ns or 0)
            self._outputs.publish_pose(pipeline)

    def _on_cloud(self, name: str, cloud: PointCloud2) -> None:
        detector, stamp = self._detectors[name], stamp_ns(cloud.header)
        self._frame_counts[f"camera {name}"]["frames"] += 1
        try:
            seen = read_cloud(cloud)
            if detector.target is not None:
                self._pipeline.take_target(name, detector.target, detector.target_text)
            self._pipeline.take_corners(name, stamp, seen, detector.image_frame)
            self._in_view[name] = [] if seen.parts is None else seen.parts.tolist()
        finally:
            detector.answer(stamp, partial(self._overlay, name))

    def _on_tags(self, name: str, message: String) -> None:
        seen = TagFrame.from_json(message.data)
        limits = TagLimits(angle_sigma_deg=self.settings["max_tag_angle_sigma_deg"])
        frame, poses = self._pipeline.locate_tags(name, seen, limits)
        self._tag_outputs.publish(poses, seen.stamp_ns, frame, seen.dock)

    def _overlay(self, name: str) -> Overlay:
        order = "odometry", f"camera {name}", "pose"
        advice = next_step(self.diagnostics[status].verdict for status in order)
        return Overlay(advice, advice == READY)

    def _broadcast(self) -> None:
        """Publish map -> odom while odometry comes, so that it cannot outrun a paused recording."""
        now_ns, last_ns = self._odometry_clock.now_ns(), self._pipeline.odometry_ns or 0
        if self.inputs and now_ns and now_ns - last_ns <= 1e9 * self.settings["stale_after_s"]:
            pose, present_ns = (
                self._pipeline.localizer.estimate(),
                self._odometry_clock.present_ns(),
            )
            self._tf.publish(pose, present_ns, self.settings["transform_tolerance"])
        else:
            self._tf.pause()

    def _save_rig(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        try:
            self._rig.save(self._pipeline.localizer.rig())
            response.success, response.message = True, str(self._rig.path)
        except (CameraDecompError, OSError) as error:
            response.success, response.message = False, str(error)
        return response
