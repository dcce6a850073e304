"""Blocking and async waits: for a point, for room under the byte cap, or for destroys.

Start with `steps.py`, which says how a wait is written, and `driver.py`, which runs one.
"""
