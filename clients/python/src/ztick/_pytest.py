"""The plugin that pytest finds in the wheel."""

from collections.abc import Iterator

import pytest

from .testing import Sandbox


@pytest.fixture
def ztick_sandbox() -> Iterator[Sandbox]:
    """A daemon on a fake clock, for the tasks of all apps."""
    with Sandbox() as box:
        yield box
