import sys

import pytest

from camera_decomp.ros.process import processes


@pytest.mark.skipif(sys.platform != "linux", reason="the deadline uses Linux's timers")
@pytest.mark.parametrize("status", [0, 1])
def test_a_process_that_hangs_holding_the_gil_still_ends_with_its_status(status):
    script = f"""
import ctypes
from camera_decomp.ros.process.deadline import exit_within
exit_within(1, {status})
ctypes.PyDLL(None).sleep(30)
raise SystemExit(9)
"""
    assert processes.start([sys.executable, "-c", script]).wait(60) == status
