"""Who called the wrapper. River does not tell a step that it is in a pipeline."""

import sys
from types import FrameType

PIPELINE = "river.compose.pipeline"


def calling_module(action: str) -> str:
    """The module that called the running `action`, past overrides and wrappers of that name."""
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_code.co_name != action:
        frame = frame.f_back
    while frame and frame.f_code.co_name == action and _module_of(frame) != PIPELINE:
        frame = frame.f_back
    return _module_of(frame) if frame else ""


def _module_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")
