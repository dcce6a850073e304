# One `create`: the objects among its arguments are pinned for the call, and its results are
# tracked.

cdef extern from "Python.h":
    ctypedef struct PyCodeObject:
        int co_argcount
    PyObject* PyErr_GetHandledException()
    bint PyFunction_Check(object function)
    PyObject* PyFunction_GET_CODE(object function)

cdef enum:
    LOWEST_HANDLE = 4096  # A smaller int among the arguments is taken for a count.


@cython.final
@cython.no_gc_clear
cdef class CreationRef:
    """One call of `create`.

    The constructor checks the arguments, so that `track` cannot reject them after the object has
    been made.
    """

    cdef Creation creation
    cdef EngineRef engine_ref
    cdef list named  # Keeps `creation.named` valid.
    cdef size_t required  # How many of those were given as Resources or holds.
    cdef ResourceList held
    cdef object kind, size, name, owner
    cdef tuple arguments  # With a handle in the place of each Resource.
    cdef tuple call_arguments  # The same, between the device and any allocator.
    cdef object vk_create, allocator, pool

    def __cinit__(
        self, EngineRef engine_ref not None, vk_create, device, tuple arguments not None, kind,
        allocator, pool, holds, size, name, owner,
    ):
        if arguments and arguments[0] is device and is_of_the_binding(vk_create):
            raise TypeError(f"create gives {vk_create.__name__} the device itself; leave it out")
        if ends_with_allocator(vk_create, arguments):
            if allocator is not None and arguments[-1] is not None:
                raise TypeError("the allocator is given twice; pass it only as allocator=")
            allocator = arguments[-1] if allocator is None else allocator
            arguments = arguments[:-1]
        self.vk_create = vk_create
        self.engine_ref, self.kind, self.allocator, self.size = engine_ref, kind, allocator, size
        self.name = name if name is None or type(name) is str else checked_name(name)
        self.owner, self.held, self.named = owner, NO_RESOURCES, []
        read_kind(kind)
        read_allocator(engine_ref, allocator)
        read_size(size)
        if owner is not None:
            weakref.ref(owner)
        if holds is not EMPTY:
            self.named += tracked_resources(engine_ref, as_list(holds, "holds"), "held")
            self.held = resource_list(self.named[:])
        self.read_arguments(arguments)
        self.pool = pool_named_in(self.arguments) if pool is None else pool
        if self.pool is not None:
            if allocator is not None:
                raise ValueError("an object from a pool is made without an allocator; leave it out")
            self.name_if_tracked(self.pool)
            self.call_arguments = (device,) + self.arguments
        else:
            self.call_arguments = (device,) + self.arguments + (allocator,)
        add_resources(&self.creation.named, self.named)

    def __dealloc__(self):
        vector_clear(&self.creation.named)

    cdef int read_arguments(self, tuple arguments) except -1:
        cdef list plain = None
        for position, argument in enumerate(arguments):
            if isinstance(argument, ResourceBase):
                self.named.append(own_resource(self.engine_ref, argument))
                plain = plain or list(arguments)
                plain[position] = (<ResourceBase>argument).payload
        self.arguments = arguments if plain is None else tuple(plain)
        self.required = len(self.named)
        for argument in arguments:
            if is_handle_argument(argument):
                self.name_if_tracked(argument)
        return 0

    cdef int name_if_tracked(self, source) except -1:
        cdef Handle handle
        if not isinstance(source, ResourceBase):
            read_handle(source, &handle)
            source = steal_reference(
                engine_find(self.engine_ref.engine, handle.value, handle.kind).resource
            )
        if source is not None:
            self.named.append(own_resource(self.engine_ref, source))
        return 0

    def run(self, bint only_one, note_details, clean_up):
        """Make the call, and return its Resources. The two functions are in `_creation.py`."""
        cdef list resources = []
        made, earlier_error = None, steal_reference(PyErr_GetHandledException())
        self.begin()
        try:
            made = self.vk_create(*self.call_arguments)
            if self.track_all(made, resources, only_one):
                note_details(resources, self.arguments)
        except BaseException as error:
            handles = None if made is None else handles_in(made)
            clean_up(self, resources, handles, error, earlier_error)
            raise
        finally:
            engine_end_creation(self.engine_ref.engine, &self.creation)
        return resources

    cdef int begin(self) except -1:
        cdef RecordingRef block = callers_block(self.engine_ref) if self.required else None
        cdef Refusal refusal = engine_begin_creation(
            self.engine_ref.engine, &self.creation, self.required, recording_of(block)
        )
        if refusal.why == TOO_LATE:
            raise self.engine_ref.closed_error()
        if refusal.why != ACCEPTED:
            role = "held" if refusal.position < self.held.vector.count else "passed to create"
            raise unusable_error(self.named[refusal.position], role)
        return 0

    cdef bint track_all(self, made, list resources, bint only_one) except -1:
        """Track each of the handles in `made`, and add its Resource to `resources`.

        Returns whether there is more to note: for memory, for pools, or under the debug setting.
        """
        cdef list handles = handles_in(made)
        cdef bint needs_notes = self.engine_ref.call_site is not None
        cdef ResourceBase resource
        if only_one and len(handles) != 1:
            raise ValueError(f"the call made {len(handles)} objects, not one; use create_many")
        for handle in handles:
            resource = track(
                self.engine_ref, handle, self.kind, self.allocator, self.pool, self.held, self.size,
                self.name, self.owner, False,
            )
            resources.append(resource)
            needs_notes |= resource.kind is DEVICE_MEMORY
            needs_notes |= is_pool_kind(resource.tracked.record.kind)
        return needs_notes

    def discard(self, made):
        """Retire a Resource or a handle that the call has made, though the reclaimer is closing."""
        if not isinstance(made, ResourceBase):
            made = track(
                self.engine_ref, made, self.kind, self.allocator, self.pool, NO_RESOURCES, ZERO,
                None, None, False,
            )
        if not self.engine_ref.closed:  # Otherwise it stays live, for the next `close`.
            made.retire(now_singleton)


cdef bint ends_with_allocator(vk_create, tuple arguments) except -1:
    """Whether `arguments` already include pAllocator, as in a direct call of the binding.

    If `create` appended its own, the binding would take that for the output parameter, and the
    object would be destroyed without its allocator.
    """
    if not arguments or not PyFunction_Check(vk_create):
        return False
    cdef PyObject* code = PyFunction_GET_CODE(vk_create)
    if (<PyCodeObject*>code).co_argcount != len(arguments) + 2:
        return False
    names = (<object>code).co_varnames
    return names[len(arguments)] == "pAllocator" and is_of_the_binding(vk_create)


cdef bint is_of_the_binding(vk_create) except -1:
    return PyFunction_Check(vk_create) and "custom_return" in vk_create.__code__.co_varnames


cdef list handles_in(made):
    """What a create function has returned, as a list."""
    cdef CDataHead* head = <CDataHead*><PyObject*>made
    if isinstance(made, CData) and <object>head.ctype in kind_by_ctype:
        return [made]
    is_several = isinstance(made, (list, tuple)) or _foreign.handle_array(made) is not None
    return list(made) if is_several else [made]


# Answers cached by cffi type, since reading a type's fields or a missing attribute is slow.
cdef dict is_handle_by_ctype = {}
cdef dict may_name_a_pool_by_ctype = {}


cdef bint is_handle_argument(argument) except -1:
    if isinstance(argument, CData):
        ctype = <object>(<CDataHead*><PyObject*>argument).ctype
        if ctype not in is_handle_by_ctype:
            is_handle_by_ctype[ctype] = _foreign.may_be_a_handle(ctype)
        return is_handle_by_ctype[ctype]
    if argument is None or type(argument) is list:
        return False
    if type(argument) is int or isinstance(argument, Integral):
        return LOWEST_HANDLE <= argument <= UINT64_MAX
    return isinstance(argument, _foreign.CTYPES_HANDLES)


cdef object pool_named_in(tuple arguments):
    if not arguments or arguments[0] is None:
        return None
    first = arguments[0]
    if isinstance(first, CData):
        ctype = <object>(<CDataHead*><PyObject*>first).ctype
        if ctype not in may_name_a_pool_by_ctype:
            may_name_a_pool_by_ctype[ctype] = _foreign.may_name_a_pool(ctype)
        if not may_name_a_pool_by_ctype[ctype]:
            return None
    info = _foreign.struct_in(first)
    return getattr(info, "commandPool", None) or getattr(info, "descriptorPool", None) or None
