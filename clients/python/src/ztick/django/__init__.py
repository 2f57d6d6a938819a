"""ztick as the backend of `django.tasks`."""

from ._backend import Backend

__all__ = ["Backend"]
