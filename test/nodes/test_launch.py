"""The launch files under the real `ros2 launch`, from a workspace in which the package is built."""

from pathlib import Path

import numpy as np
import pytest
from harness import OK, STALE, matrix_info, position
from scene import simulator, write_video
from sensor_msgs.msg import CameraInfo

CONFIG = Path(__file__).parents[2] / "config"
LAUNCH = "$(find-pkg-share camera_decomp)/launch/decomp.launch.py"


pytestmark = pytest.mark.usefixtures("launch_tools")


def launch(ros, name, **arguments):
    arguments = {"namespace": ros.namespace, "rviz": "false", **arguments}
    words = [f"{key}:={value}" for key, value in arguments.items()]
    # --noninteractive makes it pass SIGINT on, as a terminal would.
    return ros.run(
        ["ros2", "launch", "--noninteractive", "camera_decomp", f"{name}.launch.py", *words]
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"output": "matrices"},
        {"output": "correspondences", "noise_px": 1},
        {"params_file": CONFIG / "sim.yaml"},
    ],
)
def test_sim(ros, arguments):
    launch(ros, "sim", **arguments)
    ros.until(lambda: len(ros.transforms) > 10)
    assert 0.4 < np.linalg.norm(position(ros.transforms[-1])) < 1.2
    assert ros.transforms[-1].child_frame_id == f"{ros.namespace}/camera_optical_frame"


def test_usb_camera_with_a_video(ros):
    truths = write_video(ros.folder / "video.avi")
    looping = (CONFIG / "usb_camera.yaml").read_text().replace("loop: false", "loop: true")
    (ros.folder / "params.yaml").write_text(looping)
    launch(ros, "usb_camera", device="video.avi", params_file="params.yaml", target_scale=1)
    ros.until(lambda: len(ros.transforms) > 20)
    assert np.linalg.norm(truths - position(ros.transforms[-1]), axis=1).min() < 0.003


def test_usb_camera_with_no_driver_waits_for_images(ros):
    launch(ros, "usb_camera", driver="none")
    assert "image_raw" in ros.status("detector: input", STALE, "nothing publishes")["message"]


@pytest.mark.parametrize("driver", ["usb_cam", "v4l2_camera", "gphoto"])
def test_a_driver_that_is_not_there_is_named(ros, driver):
    from ament_index_python.packages import get_packages_with_prefixes

    if driver in get_packages_with_prefixes():
        pytest.skip(f"{driver} is installed, and would open a real camera")
    process = launch(ros, "usb_camera", driver=driver)
    assert process.wait(60) != 0 and driver in ros.log(process)


@pytest.mark.parametrize("section", ["/**", "/**/camera_decomp", "/{}/camera_decomp"])
def test_params_file_outranks_defaults_and_yields_to_arguments(ros, section):
    (ros.folder / "params.yaml").write_text(
        f"{section.format(ros.namespace)}:\n  ros__parameters:\n"
        "    {input: camera_info, use_sim_time: true, world_frame: from_file, invert_tf: true}"
    )
    launch(ros, "usb_camera", driver="none", params_file="params.yaml", world_frame="123")
    ros.status("camera_decomp: input", STALE, "camera_info")
    values = [ros.get("camera_decomp", n) for n in ("use_sim_time", "invert_tf", "world_frame")]
    assert values == [True, True, "123"]


INCLUDERS = {
    "xml": """<launch>
  <include file="{file}"><arg name="namespace" value="{ns}/left"/></include>
  <include file="{file}"><arg name="namespace" value="{ns}/right"/></include>
  <log message="leaked: $(var rviz nothing) $(var input nothing) $(var params_file nothing)"/>
</launch>""",
    "yaml": """launch:
- include: {{file: "{file}", arg: [{{name: namespace, value: {ns}/left}}]}}
- include: {{file: "{file}", arg: [{{name: namespace, value: {ns}/right}}]}}
- log: {{message: "leaked: $(var rviz nothing) $(var input nothing) $(var params_file nothing)"}}
""",
    "py": """
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription, OpaqueFunction
from launch_ros.substitutions import FindPackageShare

def report(context):
    names = ("rviz", "input", "params_file")
    print("leaked:", *(context.launch_configurations.get(n, "nothing") for n in names), flush=True)

def generate_launch_description():
    file = [FindPackageShare("camera_decomp"), "/launch/decomp.launch.py"]
    return LaunchDescription([
        *(IncludeLaunchDescription(file, launch_arguments=[("namespace", "{ns}/" + side)])
          for side in ("left", "right")),
        OpaqueFunction(function=report),
    ])
""",
}


@pytest.mark.parametrize("language", INCLUDERS)
def test_two_cameras_included_in_one_file(ros, language):
    file = ros.folder / f"robot.launch.{language}"
    file.write_text(INCLUDERS[language].format(file=LAUNCH, ns=ros.namespace))
    process = ros.run(["ros2", "launch", "--noninteractive", str(file)])
    for seed, side in enumerate(("left", "right")):
        truth, infos = simulator(seed).camera(0), ros.publisher(CameraInfo, f"{side}/camera_info")
        info = matrix_info(truth.P, frame="")
        link = ros.transform_of(infos, info)
        assert link.child_frame_id == f"{ros.namespace}/{side}/camera_optical_frame"
        assert position(link) == pytest.approx(truth.center)
        ros.status(f"{side}/camera_decomp: pose", OK, "", ros.sender(infos, lambda info=info: info))
    ros.until(lambda: "leaked: nothing nothing nothing" in ros.log(process))
