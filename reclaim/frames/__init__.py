"""Frames in flight and swapchain recreation, with no idle wait."""

from reclaim._names import publish as _publish
from reclaim.frames._frames import Frame, Frames
from reclaim.frames._swapchain import Swapchain, SwapchainImage

__all__ = ["Frame", "Frames", "Swapchain", "SwapchainImage"]

_publish(globals())
