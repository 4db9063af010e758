import itertools
import os
import shutil
from importlib.util import find_spec

import pytest

from camera_decomp.ros.process.processes import stay_on_loopback
from camera_decomp.ros.process.setup_wheels import ensure_ros

if find_spec("rclpy") is None:
    pytest.skip("rclpy is not installed: `make test` brings it", allow_module_level=True)
stay_on_loopback()
ensure_ros()

_numbers = itertools.count()


@pytest.fixture(scope="session")
def context():
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    yield
    rclpy.shutdown()


@pytest.fixture
def ros(context, tmp_path):
    from harness import Harness

    harness = Harness(f"t{os.getpid()}_{next(_numbers)}", tmp_path)
    yield harness
    harness.close()


@pytest.fixture
def launch_tools():
    if not (find_spec("launch_ros") and shutil.which("ros2")):
        pytest.skip("launch_ros and the ros2 command are not installed")
    from ament_index_python.packages import get_packages_with_prefixes

    if "camera_decomp" not in get_packages_with_prefixes():
        pytest.skip("camera_decomp is not in a sourced workspace: run `colcon test`")
