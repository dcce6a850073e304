"""The compiled core: all that runs per object."""
