"""Deferred destruction for Vulkan."""

from reclaim._errors import ReclaimError
from reclaim._kinds import Kind

__all__ = ["Kind", "ReclaimError"]
