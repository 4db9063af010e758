import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "camera_decomp"
MAY_IMPORT = {
    "geometry": set(),
    "tracking": {"geometry"},
    "vision": {"geometry"},
    "sim": {"geometry", "vision"},
    "formats": {"geometry"},
    "pipeline": {"geometry", "tracking", "vision", "formats"},
    "ros": {"geometry", "tracking", "vision", "sim", "formats", "pipeline"},
    "cli": {"geometry", "tracking", "vision", "sim", "formats", "pipeline", "ros"},
}


def imports(file):
    """Each imported module as (dots, first name)."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name.split(".")[0]) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.level, (node.module or "").split(".")[0]


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    found = {pair for file in (PACKAGE / folder).glob("*.py") for pair in imports(file)}
    assert {name for dots, name in found if dots == 2} <= MAY_IMPORT[folder]
    outside = {name for dots, name in found if dots == 0}
    assert "camera_decomp" not in outside
    of_ros = {name for name in outside if name in ("rclpy", "tf2_ros") or name.endswith("_msgs")}
    assert folder == "ros" or not of_ros


def test_the_library_and_the_command_work_without_ros():
    program = """
import sys
sys.modules.update(rclpy=None, sensor_msgs=None, std_msgs=None)
from camera_decomp import *
assert decompose([2, 0, 0, -2, 0, 2, 0, 0, 0, 0, 1, 0]).center[0] == 1
from camera_decomp.cli.main import main
sys.exit(main(["demo"]))
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=PACKAGE.parent, capture_output=True, text=True
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "[ros]" in done.stderr


def test_a_missing_compiler_gets_one_line(monkeypatch):
    from camera_decomp.ros import setup_wheels

    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(setup_wheels.RosMissingError, match=r"^[^\n]*apt install build-essential"):
        setup_wheels._generate()
