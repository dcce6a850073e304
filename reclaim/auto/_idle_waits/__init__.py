"""`skip_idle_waits`: deferred waits, and which calls perform them."""
