# Intrusive lists, vectors, and references to Python objects.

cdef inline void list_init(Link* head) noexcept nogil:
    head.previous = head.next = head
    head.item = NULL


cdef inline void* list_first(Link* head) noexcept nogil:
    return head.next.item


cdef inline bint listed(Link* link) noexcept nogil:
    return link.next != NULL


cdef inline void list_append(Link* head, Link* link, void* item) noexcept nogil:
    link.item = item
    link.previous = head.previous
    link.next = head
    head.previous.next = link
    head.previous = link


cdef inline void list_remove(Link* link) noexcept nogil:
    if listed(link):
        link.previous.next = link.next
        link.next.previous = link.previous
        link.next = NULL


cdef inline void list_append_all(Link* head, Link* other) noexcept nogil:
    """Move all of the list `other` to the end of `head`."""
    if list_first(other) != NULL:
        other.next.previous = head.previous
        other.previous.next = head
        head.previous.next = other.next
        head.previous = other.previous
        list_init(other)


cdef size_t list_length(Link* head) noexcept nogil:
    cdef Link* link = head.next
    cdef size_t length = 0
    while link.item != NULL:
        link, length = link.next, length + 1
    return length


cdef inline void retain(PyRef* ref) noexcept nogil:
    retain_for(ref, 1)


cdef inline void retain_for(PyRef* ref, size_t users) noexcept nogil:
    """Add users to a PyRef. The first user takes a Python reference for them all."""
    # A first retain always comes from a Python caller, whose own reference keeps the object alive.
    ref.users += users
    if not ref.owns_reference:
        ref.owns_reference = True
        Py_XINCREF(ref.target)


cdef bint try_retain(PyRef* ref) noexcept nogil:
    """`retain` for a lane found in a list. False if its Python object is being deallocated."""
    if not ref.owns_reference and not try_reference(ref.target):
        return False
    ref.owns_reference = True
    ref.users += 1
    return True


cdef inline void release(Engine* engine, PyRef* ref) noexcept nogil:
    """Remove a user. After the last, list the PyRef for a Python thread to drop its reference."""
    invariant(ref.users > 0)
    ref.users -= 1
    if ref.users == 0 and not ref.released:
        ref.released = True
        ref.next_released = engine.released
        engine.released = ref


cdef PyObject* engine_take_released(Engine* engine, bint* more) noexcept nogil:
    """Pop one released PyRef, and return the reference that the caller must now drop.

    Returns NULL if it has gained a user again, or if none was listed; in the latter case `more` is
    False.
    """
    cdef PyObject* unused = NULL
    lock()
    cdef PyRef* ref = engine.released
    more[0] = ref != NULL
    if ref != NULL:
        engine.released = ref.next_released
        ref.released = False
        if ref.users == 0:
            ref.owns_reference = False
            unused = ref.target
    unlock()
    return unused


cdef bint vector_push(Vector* vector, void* item) noexcept nogil:
    cdef void** items
    if vector.count == vector.capacity:
        items = <void**>realloc(vector.items, (2 * vector.count + 8) * sizeof(void*))
        if items == NULL:
            vector.overflowed = True
            return False
        vector.items, vector.capacity = items, 2 * vector.count + 8
    vector.items[vector.count] = item
    vector.count += 1
    return True


cdef inline void vector_clear(Vector* vector) noexcept nogil:
    free(vector.items)
    memset(vector, 0, sizeof(Vector))


cdef void push_reference(Vector* found, PyRef* ref) noexcept nogil:
    """Append a new reference to `found`, unless the object is being deallocated.

    The caller is a Python thread, and will own the reference.
    """
    if not vector_push(found, ref.target):
        return
    if ref.owns_reference:
        Py_XINCREF(ref.target)
    elif not try_reference(ref.target):
        found.count -= 1
