# The Python handle objects that the program has destroyed and still holds. A handle's value proves
# nothing, since the driver may have given it to an object that native code made. But to pass the
# very same Python object again is a mistake, unless a new object has the same value. A dict in the
# program that is keyed by handle may then still give the old Python object.

cdef dict destroyed_handles = {}  # By the object's id.


@cython.final
@cython.no_gc
cdef class DestroyedHandle:
    cdef object key, watch, kind, create_site, destroy_site
    cdef dict live

    def __call__(self, _reference):
        with cython.critical_section(TABLES):
            destroyed_handles.pop(self.key, None)
            self.watch = None


cpdef int remember_destroyed(handle, dict live, kind, created, destroyed) except -1:
    cdef DestroyedHandle entry
    if isinstance(handle, CData) and <uintptr_t><PyObject*>handle not in destroyed_handles:
        entry = DestroyedHandle.__new__(DestroyedHandle)
        entry.key = <uintptr_t><PyObject*>handle
        entry.live, entry.kind = live, kind
        entry.create_site, entry.destroy_site = created, destroyed
        entry.watch = PyWeakref_NewRef(handle, entry)
        destroyed_handles[entry.key] = entry
    return 0


cpdef int refuse_destroyed(handle, str command) except -1:
    cdef DestroyedHandle entry = destroyed_handles.get(<uintptr_t><PyObject*>handle)
    if entry is not None and address(handle) not in entry.live:
        raise destroyed_error(
            command, entry.kind, address(handle), entry.create_site, entry.destroy_site
        )
    return 0


cpdef destroyed_error(str command, kind, value, created, destroyed):
    if kind is None:
        return ClosedError(
            f"{command}: VkDevice {value:#x} was already destroyed at {destroyed.text}, with all "
            "its objects; a device must be destroyed once, after its objects"
        )
    origin = "" if created is None else f", created at {created.text},"
    return AlreadyRetiredError(
        f"{command}: {kind.type_name} {value:#x}{origin} was already destroyed at "
        f"{destroyed.text}; an object must be destroyed only once, and not used afterwards"
    )
