"""A real device without a window, work held in flight, and a spy on the reclaimer's calls."""

from reclaim._names import publish as _publish
from reclaim.testing._device import Gate, HeadlessDevice
from reclaim.testing._spy import Call, CallSpy

__all__ = ["Call", "CallSpy", "Gate", "HeadlessDevice"]

_publish(globals())
