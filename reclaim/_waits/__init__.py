"""Waiting, on a thread or in a task: for points, for room, and for objects to go."""
