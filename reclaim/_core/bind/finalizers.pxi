# Which thread Python's cycle collector is running on. It runs finalizers of every sort, and most
# look like plain code on the stack. The hook is compiled because the collector would swallow a
# KeyboardInterrupt that a Python one took.

cdef uintptr_t collecting_thread = 0  # Guarded by the GIL; there is one collection at a time.


def note_collection(phase, _info):
    global collecting_thread
    collecting_thread = this_thread() if phase == "start" else 0


cdef int watch_collections() except -1:
    if note_collection not in gc.callbacks:
        gc.callbacks.append(note_collection)
    return 0


def in_collection():
    """Whether this thread is inside the cycle collector."""
    return collecting_thread == this_thread()
