# Which thread Python's cycle collector is running on. It runs finalizers of every sort, and most
# look like plain code on the stack. The hook is compiled because the collector would swallow a
# KeyboardInterrupt that a Python one took.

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
