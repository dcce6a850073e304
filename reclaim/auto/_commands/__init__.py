"""The handlers, by family of commands."""
