import ast
import subprocess
import sys
from pathlib import Path

import pytest

from camera_decomp.ros.parameter_tables import DECOMP
from camera_decomp.tracking.estimate import MAX_RELATIVE_SIGMA
from camera_decomp.tracking.health import SkewLimits
from camera_decomp.tracking.tags import MAX_ANGLE_SIGMA_DEG
from camera_decomp.tracking.tracker import INTRINSICS_MODES

PACKAGE = Path(__file__).parents[1] / "camera_decomp"
LIBRARY = {
    "geometry",
    "estimation",
    "tracking",
    "localization",
    "targets",
    "vision",
    "sim",
    "formats",
    "pipeline",
}
TABLES = {"ros/parameter_tables", "ros/robot_parameters"}
MAY_IMPORT = {
    "geometry": set(),
    "estimation": {"geometry"},
    "tracking": {"geometry", "estimation"},
    "localization": {"geometry", "estimation", "formats", "tracking"},
    "targets": {"geometry"},
    "vision": {"geometry", "targets"},
    "sim": {"geometry", "targets", "vision"},
    "formats": {"geometry"},
    "survey": {"geometry", "estimation", "localization", "formats", "targets", "vision"},
    "pipeline": LIBRARY - {"pipeline", "sim"},
    "ros": LIBRARY,
    "ros/process": {*LIBRARY, *TABLES},
    "ros/io": {*LIBRARY, *TABLES, "ros/process"},
    "ros/nodes": {*LIBRARY, *TABLES, "ros/process", "ros/io"},
    "cli": {*LIBRARY, "survey", "ros"},
}


def imports(file):
    """Each imported name as a path: ours begin with a slash, and are from the package's root."""
    folders = file.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.replace(".", "/") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ["", *folders[: len(folders) + 1 - node.level]] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ("/".join([*base, *module, alias.name]) for alias in node.names)


def test_every_folder_has_its_rule():
    folders = {str(file.parent.relative_to(PACKAGE)) for file in PACKAGE.glob("*/__init__.py")}
    assert folders <= MAY_IMPORT.keys()


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    found = {name for file in (PACKAGE / folder).rglob("*.py") for name in imports(file)}
    allowed = tuple(f"/{name}/" for name in {folder, *MAY_IMPORT[folder]})
    assert {
        name for name in found if name[0] == "/" and not f"{name}/".startswith(allowed)
    } == set()
    outside = {name.split("/")[0] for name in found}
    assert "camera_decomp" not in outside
    of_ros = {name for name in outside if name in ("rclpy", "tf2_ros") or name.endswith("_msgs")}
    assert folder.startswith("ros") or not of_ros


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


def test_the_parameter_tables_have_the_librarys_defaults_without_loading_it():
    decomp = {parameter.name: parameter for parameter in DECOMP}
    assert decomp["intrinsics"].choices == INTRINSICS_MODES
    assert decomp["max_relative_sigma"].default == MAX_RELATIVE_SIGMA
    assert decomp["max_tag_angle_sigma_deg"].default == MAX_ANGLE_SIGMA_DEG
    assert decomp["delta_warn_deg"].default == SkewLimits.warn_deg
    assert decomp["delta_error_deg"].default == SkewLimits.error_deg
    program = "import sys; sys.modules['numpy'] = None; import camera_decomp.ros.robot_parameters"
    subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent, check=True)


def test_a_missing_compiler_gets_one_line(monkeypatch):
    from camera_decomp.ros.process import setup_wheels

    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(setup_wheels.RosMissingError, match=r"^[^\n]*apt install build-essential"):
        setup_wheels._generate()
