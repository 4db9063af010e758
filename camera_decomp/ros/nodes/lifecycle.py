"""The lifecycle that decomp_node, detector_node and localizer_node share."""

from collections.abc import Callable, Sequence
from typing import Any

from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn

from ...geometry.errors import CameraDecompError
from ..io.parameter_server import Settings
from ..io.status_publisher import Diagnostics
from ..io.subscriptions import InputHealth, Subscription
from ..parameter_tables import Parameter


class ManagedNode(LifecycleNode):
    """Reads its files when configured, and is subscribed only while active."""

    def __init__(
        self, name: str, table: Sequence[Parameter], statuses: list[str], **options: Any
    ) -> None:
        super().__init__(name, **options)
        self.configured = self._starting = False
        self._refusal = "could not configure"
        self.settings = Settings(self, table, lambda: self.configured)
        self.diagnostics = Diagnostics(self, ["input", *statuses], self.tick)
        self.health = InputHealth(self, self.diagnostics)
        self.inputs: list[Subscription] = []  # the first is the one that drives the node

    @property
    def file_name(self) -> str:
        """For what the node saves, where no path is given."""
        return f"{self.get_namespace()}/{self.get_name()}".lstrip("/").replace("/", "_")

    def prepare(self) -> None:
        """Build what the settings describe. Raises CameraDecompError if they cannot be used."""
        raise NotImplementedError

    def connect(self) -> None:
        """Call `listen` for each input."""
        raise NotImplementedError

    def disconnect(self) -> None:
        while self.inputs:
            self.inputs.pop().close()

    def start(self) -> None:
        if self.settings["autostart"]:
            self._starting = True
            if self.trigger_configure() != TransitionCallbackReturn.SUCCESS:
                raise CameraDecompError(self._refusal)
            self._starting = False
            self.trigger_activate()

    def listen(self, kind: type, topic: str, work: Callable[[Any], None], depth: int) -> None:
        """Subscribe. The first input's messages are counted, and dropped if `work` raises."""
        callback = work if self.inputs else lambda message: self.health.handle(work, message)
        reliability = self.settings["reliability"]
        self.inputs.append(Subscription(self, kind, topic, callback, reliability, depth))

    def tick(self) -> None:
        for subscription in self.inputs:
            subscription.match_publishers()
        if self.inputs:
            self.health.tick(self.inputs[0], self.settings["stale_after_s"])
        else:
            self.diagnostics.all_stale(
                "the node is not active: configure and activate it", "not_active"
            )

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        try:
            self.prepare()
        except CameraDecompError as error:
            self._refusal = str(error)
            if not self._starting:  # else it ends the node, and is printed then
                self.get_logger().error(self._refusal)
            return TransitionCallbackReturn.FAILURE
        self.configured = True
        return super().on_configure(state)

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        self.connect()
        return super().on_activate(state)

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        self.disconnect()
        return super().on_deactivate(state)

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        self.configured = False
        return super().on_cleanup(state)

    def on_shutdown(self, state: Any) -> TransitionCallbackReturn:
        self.disconnect()
        self.configured = False
        return super().on_shutdown(state)
