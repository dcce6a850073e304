# Recognizing a call stack that was seen before.

cdef bytes stack_key(int depth):
    """Bytes that tell the innermost `depth` Python calls apart, while their code objects live."""
    cdef uintptr_t words[2 * MOST_FRAMES]
    cdef PyObject* frame = current_frame()
    cdef PyObject* other
    cdef int count = 0
    depth = min(depth, <int>MOST_FRAMES)
    Py_XINCREF(frame)
    while frame != NULL and count < depth:
        other = frame_code(frame)
        words[2 * count], words[2 * count + 1] = <uintptr_t>other, frame_offset(frame)
        Py_XDECREF(other)
        count += 1
        other = frame_back(frame) if count < depth else NULL
        Py_XDECREF(frame)
        frame = other
    Py_XDECREF(frame)
    return PyBytes_FromStringAndSize(<char*>words, 2 * count * sizeof(uintptr_t))


@cython.final
cdef class StackCache:
    cdef int depth
    cdef Py_ssize_t most
    cdef object look_up
    cdef dict known

    def __init__(self, int depth, Py_ssize_t most, look_up):
        self.depth, self.most, self.look_up, self.known = depth, most, look_up, {}

    cpdef current(self):
        key = stack_key(self.depth)
        found = self.known.get(key)
        if found is None:
            if len(self.known) >= self.most:
                self.known.clear()
            found = self.known[key] = self.look_up()
        return found[0]
