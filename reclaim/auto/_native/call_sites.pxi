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


cdef enum:
    MOST_STACKS_REMEMBERED = 8192

cdef dict known_stacks = {}
cdef object look_up_site
cdef int site_depth


def set_site_look_up(look_up, int depth):
    global look_up_site, site_depth
    look_up_site, site_depth = look_up, depth


cpdef current_site():
    key = stack_key(site_depth)
    found = known_stacks.get(key)
    if found is None:
        if len(known_stacks) >= MOST_STACKS_REMEMBERED:
            known_stacks.clear()
        found = known_stacks[key] = look_up_site()
    return found[0]
