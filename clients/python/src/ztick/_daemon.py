"""The daemon, as the tasks of an app use it."""

from typing import TYPE_CHECKING

from ._async_link import AsyncLink
from ._link import Link
from ._settings import Settings

if TYPE_CHECKING:
    from .testing import Sandbox


class Daemon:
    def __init__(self, settings: Settings, sandbox: "Sandbox | None" = None) -> None:
        self.settings, self.sandbox = settings, sandbox
        self.link, self.async_link = Link(settings, settings.patience), AsyncLink(settings)
        self.known_rules: set[str] = set()
        """Those that this process has tried to create."""


in_sandbox: list[Daemon] = []
"""While there is one, every app uses the last. So no job of a test can reach a real daemon."""
