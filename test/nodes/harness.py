"""A client node that starts the nodes under test as processes, and talks to them over DDS."""

import itertools
import subprocess
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter, parameter_value_to_python
from scene import POINTS
from sensor_msgs.msg import CameraInfo, PointCloud2
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from camera_decomp import correspondence_cloud
from camera_decomp.geometry.rotations import rotation_from_xyzw
from camera_decomp.pipeline.message_readers import stamp_ns
from camera_decomp.ros.io.message_builders import time_message
from camera_decomp.ros.process import processes

OK, WARN, ERROR, STALE = range(4)
PATIENCE_S = 40


class Harness:
    def __init__(self, namespace, folder):
        self.namespace, self.folder = namespace, folder
        self.node = rclpy.create_node("harness", namespace=namespace)
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.logs, self.transforms, self.statuses = {}, [], []
        self._stamps = itertools.count(1000 * 10**9, 10**9 // 30)
        subscribe = self.node.create_subscription
        subscribe(TFMessage, "/tf", lambda m: self.transforms.extend(m.transforms), 1000)
        subscribe(DiagnosticArray, "/diagnostics", lambda m: self.statuses.extend(m.status), 1000)

    def start(self, executable, *arguments, **parameters):
        return self.run(
            processes.node_command(executable, self.namespace, parameters) + [*arguments]
        )

    def run(self, command):
        log = self.folder / f"{len(self.logs)}.log"
        with open(log, "w") as file:
            process = processes.start(
                command, stdout=file, stderr=subprocess.STDOUT, cwd=self.folder
            )
        self.logs[process] = log
        return process

    def log(self, process):
        return self.logs[process].read_text()

    def close(self):
        """Every node still running must stop cleanly on Ctrl-C, and none may have met a bug."""
        running = [process for process in self.logs if process.poll() is None]
        processes.stop(*running)
        self.executor.shutdown()
        self.node.destroy_node()
        for process in running:
            log = self.log(process)
            assert process.returncode == 0, f"{process.args} gave {process.returncode}: {log}"
            assert "Traceback" not in log, log
            assert "carrying on after" not in log
        assert not [s.message for s in self.statuses if "internal error" in s.message]
        assert not [s.message for s in self.statuses if s.values[-1].key != "code"]
        assert all(np.isfinite(position(link)).all() for link in self.transforms)

    def until(self, condition, poke=None, every_s=0.05):
        """Spin until `condition` gives something true, calling `poke` now and then."""
        end_s, next_s = time.monotonic() + PATIENCE_S, 0
        while not (result := condition()):
            if time.monotonic() > end_s:
                logs = "".join(map(self.log, self.logs))
                raise TimeoutError(f"{[(s.name, s.message) for s in self.statuses[-8:]]}\n{logs}")
            if poke and time.monotonic() >= next_s:
                poke()
                next_s = time.monotonic() + every_s
            self.executor.spin_once(timeout_sec=min(every_s, 0.02))
        return result

    def status(self, name, level=None, words="", poke=None):
        """Wait for a new status of this name, level and wording, and return its values."""
        start, name = len(self.statuses), f"{self.namespace}/{name}"

        def matching():
            for status in self.statuses[start:]:
                if (
                    status.name == name
                    and level in (None, ord(status.level))
                    and words in status.message
                ):
                    return {"message": status.message, **{kv.key: kv.value for kv in status.values}}

        return self.until(matching, poke)

    def collect(self, kind, topic):
        messages = []
        self.node.create_subscription(kind, topic, messages.append, 100)
        return messages

    def publisher(self, kind, topic, qos=10):
        return self.node.create_publisher(kind, topic, qos)

    def call(self, kind, service, **fields):
        client = self.node.create_client(kind, service)
        self.until(client.service_is_ready)
        # A reply is lost if the server has not yet discovered this client.
        futures = []
        done = self.until(
            lambda: [future for future in futures if future.done()],
            lambda: futures.append(client.call_async(kind.Request(**fields))),
            every_s=5,
        )
        self.node.destroy_client(client)
        return done[0].result()

    def set(self, node, name, value):
        change = Parameter(name, value=value).to_parameter_msg()
        return self.call(SetParameters, f"{node}/set_parameters", parameters=[change]).results[0]

    def get(self, node, name):
        values = self.call(GetParameters, f"{node}/get_parameters", names=[name]).values
        return parameter_value_to_python(values[0])

    def header(self, frame="", stamp=None):
        return Header(
            stamp=time_message(next(self._stamps) if stamp is None else stamp), frame_id=frame
        )

    def transform_of(self, publisher, message):
        """Publish a message, restamped until discovery is done, and return its transform."""
        stamps, start = set(), len(self.transforms)

        def send():
            message.header.stamp = self.header().stamp
            stamps.add(stamp_ns(message.header))
            publisher.publish(message)

        def answers():
            return [link for link in self.transforms[start:] if stamp_ns(link.header) in stamps]

        return self.until(answers, send, every_s=0.25)[0]

    def sender(self, publisher, make):
        """A poke that publishes `make()` under a fresh stamp."""

        def send():
            message = make()
            message.header.stamp = self.header().stamp
            publisher.publish(message)

        return send


class Feed:
    """decomp_node, fed with the simulator's correspondences."""

    def __init__(self, ros, sim, parts=None, **parameters):
        self.ros, self.sim, self.parts, self.truths = ros, sim, parts, {}
        self.process = ros.start("decomp_node", input="correspondences", **parameters)
        self.clouds = ros.publisher(PointCloud2, "correspondences")
        self.infos = ros.publisher(CameraInfo, "camera_info")
        self.sized = True
        # Else the time that discovery takes would choose the views that the node sees.
        ros.until(lambda: self.clouds.get_subscription_count() and ros.statuses)

    def cloud(self, stamp=None):
        header = self.ros.header("map", stamp)
        seen = self.sim.sight(POINTS, stamp_ns(header) / 1e9, self.parts)
        self.truths[stamp_ns(header)] = seen.camera
        return correspondence_cloud(
            header, seen.xyz, seen.uv, self.sim.image_size if self.sized else None, seen.parts
        )

    def send(self):
        self.clouds.publish(self.cloud())

    def poses(self, count):
        goal = len(self.ros.transforms) + count
        self.ros.until(lambda: len(self.ros.transforms) >= goal, self.send, every_s=0.01)

    def in_step(self, count):
        """Each cloud waits for the last one's pose, so that load cannot choose the views."""
        links = self.ros.transforms
        for goal in range(len(links), len(links) + count):
            self.ros.until(lambda goal=goal: len(links) > goal, self.send, every_s=1)

    def worst_error_m(self):
        known = [link for link in self.ros.transforms if stamp_ns(link.header) in self.truths]
        return max(
            np.linalg.norm(position(k) - self.truths[stamp_ns(k.header)].center) for k in known
        )


def matrix_info(P, frame="camera", **fields):
    info = CameraInfo(header=Header(frame_id=frame), width=640, height=480, **fields)
    info.p = np.ravel(P).astype(float).tolist()
    return info


def position(link):
    shift = link.transform.translation
    return np.array([shift.x, shift.y, shift.z])


def rotation(link):
    turn = link.transform.rotation
    return rotation_from_xyzw((turn.x, turn.y, turn.z, turn.w))
