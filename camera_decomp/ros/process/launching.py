"""What the launch files share."""

import atexit
import os
import posixpath
import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from ament_index_python.packages import get_package_share_directory
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    GroupAction,
    LogInfo,
    OpaqueFunction,
)
from launch.launch_description import LaunchDescription
from launch.utilities import perform_substitutions
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import ExecutableInPackage

from ..parameter_tables import Parameter
from .params_files import ParamsFile
from .processes import NodeCommand, join_commands

_COMMON = {
    "namespace": ("", "Namespace of the nodes and their topics."),
    "params_file": ("", "A parameter file. Only arguments that you give override it."),
    "use_sim_time": ("", "true to follow /clock."),
}
_DISPLAYS = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
_SIM_TIME = Parameter("use_sim_time", False, "")


class View(NamedTuple):
    """rviz's file. Its fixed frame is the first of the `nodes`' world_frame, or else `frame`."""

    config: str
    nodes: tuple[str, ...]
    frame: str


CAMERA_VIEW = View("camera_decomp.rviz", ("camera_decomp", "detector", "sim_camera"), "world")
ROBOT_VIEW = View("robot.rviz", ("localizer",), "map")


@cache
def scratch_folder() -> str:
    """For files that the nodes read, until the launch ends."""
    folder = tempfile.mkdtemp(prefix="camera_decomp_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


class _Unstarted(ExecuteProcess):
    """Keeps its command line, and starts nothing."""

    def execute(self, context: Any) -> None:
        executable, *arguments = (perform_substitutions(context, word) for word in self.cmd)
        self.node_command = NodeCommand(Path(executable).name, arguments)


class ComposedNode(Node, _Unstarted):
    """A node for `in_one_process`. launch_ros works out its arguments as for any other node, so an
    including file's namespace, parameters and remappings reach it in the same way."""


def in_one_process(nodes: Sequence[ComposedNode]) -> list[Any]:
    def start(_: Any) -> list[ExecuteProcess]:
        executable = ExecutableInPackage("composed_nodes", "camera_decomp")
        arguments = join_commands(node.node_command for node in nodes)
        return [ExecuteProcess(cmd=[executable, *arguments], output="screen")]

    return [*nodes, OpaqueFunction(function=start)]


class Launch:
    """The arguments as given, from which nodes are made. An empty argument was not given.

    `pushed` is the namespace that an including file has pushed.
    """

    def __init__(self, arguments: Mapping[str, str], pushed: str = "") -> None:
        self.arguments = arguments
        self.namespace = posixpath.join("/", pushed, arguments["namespace"])
        self._file = ParamsFile(arguments["params_file"]) if arguments["params_file"] else None

    def given(self, table: Sequence[Parameter], *names: str, **renamed: str) -> dict[str, Any]:
        """Those of the parameters that were given; `renamed` maps a parameter to its argument."""
        known, values = {parameter.name: parameter for parameter in table}, {}
        for name, argument in {**dict(zip(names, names)), **renamed}.items():
            if text := self.arguments[argument]:
                is_text = isinstance(known[name].default, str)
                values[name] = known[name].checked(text if is_text else yaml.safe_load(text))
        return values

    def flag(self, name: str) -> bool:
        """An argument that is true or false, and no node's parameter."""
        return bool(self.given([Parameter(name, False, "")], name).get(name))

    def from_file(self, node: str, name: str) -> Any:
        """What params_file sets for a node, which is named from the namespace; else None."""
        return self._file.value(posixpath.join(self.namespace, node), name) if self._file else None

    def setting(self, node: str, name: str) -> str:
        """A text parameter, from its argument or else params_file; empty if neither sets it."""
        value = self.arguments.get(name) or self.from_file(node, name)
        return "" if value is None else str(value)

    def value(self, table: Sequence[Parameter], node: str, name: str) -> Any:
        """What a parameter will be: from its argument, else params_file, else its default."""
        parameter = next(parameter for parameter in table if parameter.name == name)
        stated = self.given(table, name).get(name, self.from_file(node, name))
        return parameter.default if stated is None else parameter.checked(stated)

    def world_frame_of(self, *nodes: str) -> dict[str, str]:
        """The first that is set among these nodes, as a parameter for another; or nothing."""
        from ...pipeline.message_readers import frame_name  # it brings in numpy and OpenCV

        frames = filter(None, (frame_name(self.setting(node, "world_frame")) for node in nodes))
        return {"world_frame": frame} if (frame := next(frames, "")) else {}

    def _files_yielding_to(self, given: Mapping[str, Any]) -> list[str]:
        if self._file is None:
            return []
        text = self._file.without(given)
        if not text:
            return [str(self._file.path)] if text is None else []
        with tempfile.NamedTemporaryFile(
            suffix=".yaml", dir=scratch_folder(), delete=False
        ) as copy:
            copy.write(text.encode())
        return [copy.name]

    def node(
        self,
        executable: str,
        name: str,
        given: Mapping[str, Any],
        defaults: Mapping[str, Any] | None = None,
        package: str = "camera_decomp",
        under: str = "",
        action: type[Node] = Node,
        **options: Any,
    ) -> Node:
        """`defaults` yield to params_file, and that to `given`. `under` is a further namespace."""
        namespace = posixpath.join(self.arguments["namespace"], under) if under else None
        given = {**given, **self.given([_SIM_TIME], "use_sim_time")}
        typed = {
            key: value if isinstance(value, list) else ParameterValue(value, value_type=type(value))
            for key, value in given.items()
        }
        # A -p rule is a wildcard and comes first, so any entry of a file outranks it.
        rules = [
            word for key, value in (defaults or {}).items() for word in ("-p", f"{key}:={value}")
        ]
        return action(
            package=package,
            executable=executable,
            name=name,
            namespace=namespace or self.arguments["namespace"] or None,
            ros_arguments=rules or None,
            parameters=[*self._files_yielding_to(given), *([typed] if typed else [])],
            output="screen",
            **options,
        )


def describe(table: Sequence[Parameter], *names: str) -> dict[str, tuple[str, str]]:
    """Launch arguments for parameters, which stay as they are unless the argument is given."""
    return {p.name: ("", p.description) for p in table if p.name in names}


def launch_description(
    arguments: Mapping[str, tuple[str, str]],
    nodes: Callable[[Launch], list[Node]],
    rviz: bool,
    view: View = CAMERA_VIEW,
) -> LaunchDescription:
    """`arguments` maps each name to its default and its description."""
    arguments = {
        **_COMMON,
        "rviz": (str(rviz).lower(), "Start rviz2, if it is installed and there is a display."),
        **arguments,
    }

    def build(context: Any) -> list[Node]:
        known = context.launch_configurations
        launch = Launch({name: known[name] for name in arguments}, known.get("ros_namespace", ""))
        actions = nodes(launch)
        if launch.flag("rviz"):
            actions += _rviz(launch, view)
        return actions

    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in arguments.items()
    ]
    # The group keeps these defaults out of a file that includes this one.
    return LaunchDescription([GroupAction([*declarations, OpaqueFunction(function=build)])])


def _rviz(launch: Launch, view: View) -> list[Any]:
    try:
        get_package_share_directory("rviz2")
    except KeyError:
        return [LogInfo(msg="rviz2 is not installed, so the nodes run without it.")]
    if sys.platform == "linux" and not any(map(os.environ.get, _DISPLAYS)):
        return [LogInfo(msg="There is no display, so the nodes run without rviz2.")]
    fixed_frame = launch.world_frame_of(*view.nodes).get("world_frame", view.frame)
    config = Path(get_package_share_directory("camera_decomp"), "config", view.config)
    return [
        launch.node(
            "rviz2", "rviz", {}, package="rviz2", arguments=["-d", str(config), "-f", fixed_frame]
        )
    ]
