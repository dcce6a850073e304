# Detects whether Python's cycle collector is running on this thread. The collector runs finalizers
# of every sort, and most cannot be recognised from the call stack. The hook is compiled because
# Ctrl-C can raise KeyboardInterrupt inside a Python hook, and the collector would swallow it.

def note_collection(phase, _info):
    global in_cycle_collector
    in_cycle_collector = phase == "start"


cdef int watch_collections() except -1:
    if note_collection not in gc.callbacks:
        gc.callbacks.append(note_collection)
    return 0


def in_collection():
    """Whether this thread is inside the cycle collector."""
    return in_cycle_collector
