"""The least that a Vulkan program does."""

import vulkan  # noqa: F401
