# Reading the arguments of public calls: handles, kinds, sizes, allocators and points.

cdef extern from "bind/objects.h":
    ctypedef struct CDataHead:
        PyObject* ctype
        char* data

    object instance_of(object type, tuple no_arguments)
    bint is_plain_function(object callback)

cdef struct Handle:
    uint64_t value
    int kind

cdef enum:
    INTEGER_CDATA = -2

cdef tuple KINDS = tuple(Kind)
cdef dict KIND_SLOT = {kind: slot for slot, kind in enumerate(KINDS)}
cdef tuple EMPTY = ()

cdef type CData = _cffi_backend.FFI.CData
cdef dict kind_by_ctype = {}
cdef set allocator_ctypes = set()


@cython.final
cdef class KnownType:
    """A cffi type and its kind.

    It is never changed or freed, so threads can share the last one that was seen through an atomic
    pointer, `last_type`.
    """

    cdef object ctype
    cdef int kind


cdef KnownType NO_TYPE = KnownType()
cdef uint64_t last_type = <uintptr_t><PyObject*>NO_TYPE


cdef int read_kinds_table() except -1:
    kinds.semaphore, kinds.fence = KIND_SLOT[Kind.SEMAPHORE], KIND_SLOT[Kind.FENCE]
    kinds.swapchain = KIND_SLOT[Kind.SWAPCHAIN_KHR]
    kinds.command_buffer = KIND_SLOT[Kind.COMMAND_BUFFER]
    kinds.command_pool = KIND_SLOT[Kind.COMMAND_POOL]
    kinds.descriptor_pool = KIND_SLOT[Kind.DESCRIPTOR_POOL]
    kinds.performance_configuration = KIND_SLOT[Kind.PERFORMANCE_CONFIGURATION_INTEL]
    for slot in range(KIND_SLOTS):
        kinds.pool_of[slot] = ANY_KIND
    for slot, kind in enumerate(KINDS):
        kinds.pool_of[slot] = KIND_SLOT.get(kind.pool, ANY_KIND)
        kinds.host_only[slot] = not kind.used_by_gpu
    return 0


cdef inline object kind_in_slot(int slot):
    return KINDS[slot] if slot < SOME_POOL else None


cdef int check_cffi_layout() except -1:
    ffi = _cffi_backend.FFI()
    probe = ffi.cast("void *", 0x1234560)
    ctype = ffi.typeof(probe)
    cdef CDataHead* head = <CDataHead*><PyObject*>probe
    if head.ctype != <PyObject*>ctype or <uintptr_t>head.data != 0x1234560:
        raise ImportError(f"reclaim cannot read the handles of cffi {_cffi_backend.__version__}")
    return 0


read_kinds_table()
check_cffi_layout()


cdef inline int read_handle(object source, Handle* handle) except -1:
    cdef PyObject* known = <PyObject*><uintptr_t>load_word(&last_type)
    cdef CDataHead* head = <CDataHead*><PyObject*>source
    if isinstance(source, CData):
        if head.ctype != <PyObject*>(<KnownType>known).ctype:
            known = known_type(<object>head.ctype)
            store_word(&last_type, <uintptr_t>known)
        if (<KnownType>known).kind != INTEGER_CDATA:
            handle[0] = Handle(value=<uintptr_t>head.data, kind=(<KnownType>known).kind)
            return 0
    elif source is None:
        handle[0] = Handle(value=0, kind=ANY_KIND)
        return 0
    elif type(source) is int:
        try:
            handle[0] = Handle(value=source, kind=ANY_KIND)
            return 0
        except OverflowError:
            pass  # The general reader names the cause.
    value, kind = _foreign.handle_and_kind(source)
    handle[0] = Handle(value=value, kind=KIND_SLOT.get(kind, ANY_KIND))
    return 0


cdef PyObject* known_type(object ctype) except NULL:
    cdef KnownType known = kind_by_ctype.get(ctype)
    if known is None:
        known = KnownType.__new__(KnownType)
        known.ctype, known.kind = ctype, INTEGER_CDATA
        if not _foreign.is_cffi_integer(ctype):
            known.kind = KIND_SLOT.get(_foreign.pointer_kind(ctype), ANY_KIND)
        known = kind_by_ctype.setdefault(ctype, known)
    return <PyObject*>known


cdef inline int read_kind(object kind) except -2:
    if kind is None:
        return ANY_KIND
    if not isinstance(kind, int) or isinstance(kind, bool):
        raise TypeError(f"kind must be a reclaim.Kind or a VkObjectType, not {kind!r}")
    slot = KIND_SLOT.get(kind)
    if slot is None:
        raise ValueError(f"kind {kind!r} is no device-level object that can be destroyed")
    return slot


cdef inline int merge_kind(Handle* handle, int kind) except -1:
    if handle.kind == ANY_KIND:
        handle.kind = kind
    elif kind != ANY_KIND and kind != handle.kind:
        raise ValueError(
            f"{label(handle[0])} was given where the kind is {KINDS[kind].type_name}"
        )
    return 0


cdef str label(Handle handle):
    type_name = "handle" if handle.kind == ANY_KIND else KINDS[handle.kind].type_name
    return f"{type_name} {handle.value:#x}"


cpdef uint64_t read_count(object number, str role, uint64_t most) except? 0xFFFFFFFFFFFFFFFF:
    cdef uint64_t value
    if type(number) is not int:
        if isinstance(number, bool) or not PyIndex_Check(number):
            raise TypeError(f"{role} must be an int, not {type(number).__name__}")
        number = PyNumber_Index(number)
    try:
        value = number
        if value <= most:
            return value
    except OverflowError:
        pass
    raise ValueError(f"{role} must be from 0 to {most}, not {number}")


cdef inline uint64_t read_size(object size) except? 0xFFFFFFFFFFFFFFFF:
    return read_count(size, "size", 1ULL << 50)  # The limit keeps sums of sizes from overflowing.


cdef list as_list(object items, str role):
    if items is EMPTY:
        return []
    try:
        iterator = iter(items)
    except TypeError:
        raise TypeError(f"{role} must be a list or other iterable, not {items!r}") from None
    return list(iterator)


@cython.final
cdef class AllocatorCopy:
    """The callbacks as they were when given, and the object that keeps them valid."""

    cdef Allocator copy
    cdef object source


cdef AllocatorCopy read_allocator(EngineRef engine_ref, object source):
    cdef CDataHead* head = <CDataHead*><PyObject*>source
    cdef AllocationCallbacks* callbacks
    cdef AllocatorCopy allocator
    if source is None:
        return None
    if isinstance(source, CData):
        if <object>head.ctype not in allocator_ctypes:
            _foreign.check_allocator_type(<object>head.ctype)
            allocator_ctypes.add(<object>head.ctype)
        callbacks = <AllocationCallbacks*>head.data
    elif isinstance(source, CountingAllocator):
        callbacks = <AllocationCallbacks*><uintptr_t>int(source)
    else:
        callbacks = <AllocationCallbacks*><uintptr_t>_foreign.allocator_address(source)
    if callbacks == NULL:
        return None
    if engine_ref.last_allocator != NULL:
        allocator = <AllocatorCopy>engine_ref.last_allocator
        if allocator.source is source and same_callbacks(&allocator.copy.callbacks, callbacks):
            return allocator
    if callbacks.words[1] == NULL or callbacks.words[2] == NULL or callbacks.words[3] == NULL:
        raise ValueError("the allocator lacks pfnAllocation, pfnReallocation or pfnFree")
    allocator = AllocatorCopy.__new__(AllocatorCopy)
    allocator.copy.callbacks = callbacks[0]
    allocator.copy.ref.target = <PyObject*>allocator
    allocator.source = source
    engine_ref.drop_references(2)
    return allocator


cdef inline bint same_callbacks(AllocationCallbacks* a, AllocationCallbacks* b) noexcept:
    return memcmp(a, b, sizeof(AllocationCallbacks)) == 0


@cython.final
cdef class Now:
    """The type of `NOW`, which as `after` says that the GPU is not using the object."""

    def __repr__(self):
        return "reclaim.NOW"


cdef Now now_singleton = Now()
NOW = now_singleton


@cython.final
cdef class PointList:
    """An `after` argument, in the engine's form."""

    cdef Points points
    cdef list objects
    cdef Point few[2]

    def __dealloc__(self):
        if self.points.items != self.few:
            PyMem_Free(self.points.items)

    cdef object error(self, Refusal refusal):
        return AlreadyRetiredError(
            f"{self.objects[refusal.position]!r} will never be reached, because its timeline has "
            "ended; use another timeline"
        )


cdef PointList LEFT_OUT = PointList()


cdef PointList point_list(list objects):
    cdef PointList made = PointList.__new__(PointList)
    cdef PointBase point
    made.objects, made.points.given, made.points.items = objects, True, made.few
    if len(objects) > 2:
        made.points.items = <Point*>allocate(len(objects) * sizeof(Point))
    for point in objects:
        made.points.items[made.points.count] = Point(lane=point.lane, value=point.value)
        made.points.count += 1
    return made


cdef PointList read_after(EngineRef engine_ref, object after):
    return LEFT_OUT if after is None else point_list(read_points(engine_ref, after))


cdef list read_points(EngineRef engine_ref, object after):
    """The points in `after`, which is not None."""
    cdef list points = []
    if isinstance(after, (PointBase, Now)):
        after = (after,)
    elif not is_non_string_iterable(after):
        raise TypeError(
            f"after must be a Point, an iterable of them or reclaim.NOW, not {after!r}; "
            "make a point with timeline.at(value)"
        )
    for point in after:
        if not isinstance(point, Now):
            points.append(read_point(engine_ref, point))
    return points


cdef bint is_non_string_iterable(object after) except -1:
    """Whether it can be iterated, and is neither a string nor a cffi object."""
    return hasattr(after, "__iter__") and not isinstance(after, (str, CData))


cdef inline PointBase read_point(EngineRef engine_ref, object point):
    if not isinstance(point, PointBase):
        raise TypeError(f"expected a Point, not {point!r}; make one with timeline.at(value)")
    if (<PointBase>point).engine != engine_ref.engine:
        raise ValueError(f"{point!r} belongs to another reclaimer; use a timeline of this one")
    return <PointBase>point


cdef void* allocate(size_t size) except NULL:
    cdef void* block = PyMem_Calloc(size or 1, 1)
    if block == NULL:
        raise MemoryError
    return block


@cython.final
cdef class ResourceList:
    """Resources, in the engine's form."""

    cdef Vector vector
    cdef list objects

    def __dealloc__(self):
        vector_clear(&self.vector)


cdef ResourceList NO_RESOURCES = ResourceList()


cdef ResourceList resource_list(list objects):
    if not objects:
        return NO_RESOURCES
    cdef ResourceList made = ResourceList.__new__(ResourceList)
    made.objects = objects
    add_resources(&made.vector, objects)
    return made


cdef int add_resources(Vector* vector, list objects) except -1:
    cdef ResourceBase each
    for each in objects:
        if not vector_push(vector, each.tracked):
            raise MemoryError
    return 0


cdef inline object steal_reference(PyObject* reference):
    """Take over a new reference that the engine has returned. None for NULL."""
    if reference == NULL:
        return None
    found = <object>reference
    Py_DECREF(found)
    return found


cdef list take_objects(Vector* found):
    """Take over the new references that the engine has put in `found`, and leave it empty."""
    cdef size_t position
    try:
        if found.overflowed:
            raise MemoryError
        return [<object>found.items[position] for position in range(found.count)]
    finally:
        for position in range(found.count):
            Py_DECREF(<object>found.items[position])
        vector_clear(found)
