# How the engine wakes Python code, without needing the GIL.

cdef enum:
    NO_PIPE = -1


cdef void bell_init(Bell* bell, int64_t descriptor) noexcept nogil:
    """Needs no lock: the engine does not know it yet."""
    bell.descriptor = descriptor
    list_init(&bell.fired)
    condition_init(&bell.condition)


cdef inline void sound(Engine* engine, Bell* bell) noexcept nogil:
    if bell.is_sounding or engine.forked:  # A child shares its parent's pipes.
        return
    if bell.descriptor == NO_PIPE:
        condition_signal(&bell.condition)
        bell.is_sounding = True
    else:
        bell.is_sounding = send_byte(bell.descriptor)


cdef inline void ring(Engine* engine, int topics) noexcept nogil:
    """Sound the bells that listen for these topics. The others cost nothing."""
    cdef Link* link
    cdef int position
    for position in range(TOPICS):
        if topics & (1 << position):
            link = engine.bells[position].next
            while link.item != NULL:
                (<Bell*>link.item).rung |= 1 << position
                sound(engine, <Bell*>link.item)
                link = link.next


cdef void engine_ring(Engine* engine, int topics) noexcept nogil:
    lock()
    ring(engine, topics)
    unlock()


cdef void engine_listen(Engine* engine, Bell* bell, int topics) noexcept nogil:
    cdef int position
    lock()
    for position in range(TOPICS):
        if not topics & (1 << position):
            list_remove(bell.in_topic + position)
        elif not listed(bell.in_topic + position):
            list_append(engine.bells + position, bell.in_topic + position, bell)
    unlock()


cdef int engine_answer(Bell* bell, Vector* fired) noexcept nogil:
    """The topics rung since the last answer, and the waits that fired. Empty the pipe first."""
    lock()
    cdef int rung = bell.rung
    cdef Wait* wait = <Wait*>list_first(&bell.fired)
    while wait != NULL and vector_push(fired, wait.wrapper):
        Py_XINCREF(wait.wrapper)
        list_remove(&wait.in_fired)
        wait = <Wait*>list_first(&bell.fired)
    bell.rung, bell.is_sounding = 0, False
    unlock()
    return rung


cdef void engine_await_bell(Bell* bell, uint64_t timeout) noexcept nogil:
    """Block until a bell without a pipe sounds, and answer it."""
    lock()
    if not bell.is_sounding:
        condition_wait_for(&bell.condition, timeout)
    while list_first(&bell.fired) != NULL:
        list_remove(bell.fired.next)
    bell.rung, bell.is_sounding = 0, False
    unlock()
