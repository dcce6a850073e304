# Finding the objects that a call names, by steps that are made from the registry.

cdef dict KIND_INDEX = dict(zip(Kind, range(len(Kind))))

cdef struct Chained:
    int32_t type
    Chained* next


@cython.final
cdef class Step:
    """One member of a struct, or one argument, that a scan reads. See compiled.pyi."""

    cdef readonly object kind
    cdef readonly tuple inner
    cdef dict chain
    cdef object when
    cdef Py_ssize_t offset, stride, count, count_at, when_at
    cdef Py_ssize_t kind_index  # In a device's `live_by_index`.
    cdef int pointers
    cdef bint certain, grouped, is_address

    def __init__(
        self, Py_ssize_t offset, *, kind=None, bint certain=True, dict chain=None,
        tuple inner=None, int pointers=0, Py_ssize_t stride=0, Py_ssize_t count=1,
        Py_ssize_t count_at=-1, bint grouped=False, when=None, Py_ssize_t when_at=0,
        bint is_address=False,
    ):
        self.offset, self.kind, self.certain, self.chain = offset, kind, certain, chain
        self.kind_index = -1 if kind is None else KIND_INDEX[kind]
        self.inner, self.pointers, self.stride = inner, pointers, stride
        self.count, self.count_at, self.grouped = count, count_at, grouped
        self.when, self.when_at, self.is_address = when, when_at, is_address


cdef int walk(tuple steps, char* base, DeviceBase device, Call call, list found) except -1:
    cdef Step step
    cdef char* place
    cdef uint64_t value
    cdef Chained* link
    for step in steps:
        if step.when is not None and not step.when((<uint32_t*>(base + step.when_at))[0]):
            continue
        place = base + step.offset
        if step.kind is not None:
            value = (<uint64_t*>place)[0]
            if value != 0:
                each = (<dict>device.live_by_index[step.kind_index]).get(value)
                if each is None:
                    each = device.adopt_unknown(call, step.kind, value, step.certain)
                if each is not None:
                    found.append(each)
        elif step.inner is not None:
            walk_elements(step, base, device, call, found)
        elif step.chain is not None:
            link = (<Chained**>place)[0]
            while link != NULL:
                each = step.chain.get(link.type)
                if each is not None:
                    walk(each, <char*>link, device, call, found)
                link = link.next
        elif step.is_address:
            call.chain_has_address = True
        else:
            found.append((<uint32_t*>place)[0])
    return 0


cdef int walk_elements(Step step, char* base, DeviceBase device, Call call, list found) except -1:
    cdef char* first = (<char**>(base + step.offset))[0] if step.pointers else base + step.offset
    cdef char* element
    cdef Py_ssize_t index
    cdef Py_ssize_t count = step.count
    cdef list group = found
    if first == NULL:
        return 0
    if step.count_at >= 0:
        count = (<uint32_t*>(base + step.count_at))[0]
    for index in range(count):
        element = (<char**>first)[index] if step.pointers == 2 else first + index * step.stride
        if step.grouped:
            group = []
            found.append(group)
        if element != NULL:
            walk(step.inner, element, device, call, group)
    return 0
