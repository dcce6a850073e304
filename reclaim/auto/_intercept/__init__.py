"""Leads each Vulkan call of the program to its handler."""
