# How the engine wakes Python code, without needing the GIL.
#
# A Notifier belongs to one blocked thread, which it wakes through a condition variable, or to one
# event loop, which it wakes by writing to a pipe. A wait is woken through its notifier, either by
# itself (`wake_wait`) or with all that listen for a Topic (`notify`).

cdef enum:
    NO_PIPE = -1
    TROUBLE_POSITION = TOPICS - 1
    # Any one task of an event loop can do what these topics call for, so only the first is woken.
    TOPICS_FOR_ONE = WORK | WANTED


cdef void engine_add_notifier(
    Engine* engine, Notifier* notifier, int64_t descriptor
) noexcept nogil:
    """It listens for TROUBLE even without a wait, so that an event loop learns of `close`."""
    cdef int position
    notifier.descriptor = descriptor
    list_init(&notifier.woken)
    condition_init(&notifier.condition)
    for position in range(TOPICS):
        list_init(notifier.waits + position)
    lock()
    list_append(engine.notifiers + TROUBLE_POSITION, notifier.in_topic + TROUBLE_POSITION, notifier)
    unlock()


cdef void engine_remove_notifier(Notifier* notifier) noexcept nogil:
    """All its waits must have ended."""
    lock()
    list_remove(notifier.in_topic + TROUBLE_POSITION)
    unlock()


cdef bint engine_notifier_has_waits(Notifier* notifier) noexcept nogil:
    lock()
    cdef bint has_waits = list_first(notifier.waits + TROUBLE_POSITION) != NULL
    unlock()
    return has_waits


cdef inline void wake_notifier(Engine* engine, Notifier* notifier) noexcept nogil:
    if notifier.is_awake or engine.forked:  # A child shares its parent's pipes.
        return
    if notifier.descriptor == NO_PIPE:
        condition_signal(&notifier.condition)
        notifier.is_awake = True
    else:
        notifier.is_awake = send_byte(notifier.descriptor)


cdef inline void notify(Engine* engine, int topics) noexcept nogil:
    """Wake the notifiers that listen for any of these topics. The others are not visited."""
    cdef Link* link
    cdef int position
    for position in range(TOPICS):
        if topics & (1 << position):
            link = engine.notifiers[position].next
            while link.item != NULL:
                (<Notifier*>link.item).notified_topics |= 1 << position
                wake_notifier(engine, <Notifier*>link.item)
                link = link.next


cdef void engine_notify(Engine* engine, int topics) noexcept nogil:
    lock()
    notify(engine, topics)
    unlock()


cdef void set_topics(Engine* engine, Wait* wait, int topics) noexcept nogil:
    """Change what a wait listens for. A notifier listens for a topic while any of its waits do."""
    cdef Notifier* notifier = wait.notifier
    cdef Link* listeners
    cdef int position, topic
    cdef bint was_first
    for position in range(TOPICS):
        topic, listeners = 1 << position, notifier.waits + position
        if topics & topic and not wait.topics & topic:
            list_append(listeners, wait.in_topic + position, wait)
            if not listed(notifier.in_topic + position):
                list_append(engine.notifiers + position, notifier.in_topic + position, notifier)
        elif wait.topics & topic and not topics & topic:
            was_first = list_first(listeners) == <void*>wait
            list_remove(wait.in_topic + position)
            if list_first(listeners) == NULL and topic != TROUBLE:
                list_remove(notifier.in_topic + position)
            # Only the first listener is woken for WORK. This one may have been woken and left the
            # work undone, so the next takes over.
            elif was_first and topic == WORK:
                wake_wait(engine, <Wait*>list_first(listeners))
    wait.topics = topics


cdef void engine_take_woken(Notifier* notifier, Vector* woken) noexcept nogil:
    """Give new references to the waits that were woken, by themselves or by a topic.

    The caller must empty the pipe first.
    """
    cdef Link* link
    cdef Wait* wait
    cdef int position
    lock()
    for position in range(TOPICS):
        link = notifier.waits[position].next
        while link.item != NULL and notifier.notified_topics & (1 << position):
            list_as_woken(<Wait*>link.item)
            if (1 << position) & TOPICS_FOR_ONE:
                break
            link = link.next
    wait = <Wait*>list_first(&notifier.woken)
    while wait != NULL and push_wait_reference(woken, wait):
        list_remove(&wait.in_woken)
        wait = <Wait*>list_first(&notifier.woken)
    notifier.notified_topics, notifier.is_awake = 0, False
    unlock()


cdef void engine_wake_again(Engine* engine, Notifier* notifier) noexcept nogil:
    """Wake the notifier so that the next `engine_take_woken` gives all its waits.

    This is for a caller that was interrupted before it had resumed those that it took.
    """
    lock()
    notifier.notified_topics, notifier.is_awake = notifier.notified_topics | TROUBLE, False
    wake_notifier(engine, notifier)
    unlock()


cdef void engine_await_notifier(Notifier* notifier, uint64_t timeout) noexcept nogil:
    """Block until a notifier without a pipe is woken or the time is up, and then reset it."""
    lock()
    if not notifier.is_awake:
        condition_wait_for(&notifier.condition, timeout)
    while list_first(&notifier.woken) != NULL:
        list_remove(notifier.woken.next)
    notifier.notified_topics, notifier.is_awake = 0, False
    unlock()
