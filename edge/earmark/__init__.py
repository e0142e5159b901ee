"""Sound-event detection for small devices. The names in `__all__` are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

from earmark.errors import EarmarkError
from earmark.events import Event, EventUpdate

if TYPE_CHECKING:
    from earmark.api import detect_file, load_detector
    from earmark.detectors.base import Detector

__all__ = ["Detector", "EarmarkError", "Event", "EventUpdate", "detect_file", "load_detector"]

# NumPy loads on first use, so that the command line can limit its threads beforehand.
_LAZY = {"Detector": "detectors.base", "detect_file": "api", "load_detector": "api"}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'earmark' has no attribute {name!r}")
    return getattr(import_module(f"earmark.{_LAZY[name]}"), name)
