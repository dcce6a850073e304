# A wait such as `drain` concerns only the objects that were retired before it began. A watermark
# marks that moment, and the objects "below" it are those that were retired earlier.
#
# Each object is counted in just one watermark, the first after its retire, so a destroy costs
# little however many drains are waiting.

cdef inline Watermark* watermark_at(Engine* engine, size_t position) noexcept nogil:
    return <Watermark*>engine.watermarks.items[position]


cdef inline size_t first_watermark_from(Engine* engine, uint64_t stamp) noexcept nogil:
    cdef size_t middle, low = 0, high = engine.watermarks.count
    while low < high:
        middle = (low + high) // 2
        if watermark_at(engine, middle).stamp < stamp:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline uint64_t* count_above(Engine* engine, uint64_t stamp) noexcept nogil:
    """The count that an object with this stamp belongs to."""
    cdef size_t position = first_watermark_from(engine, stamp)
    if position == engine.watermarks.count:
        return &engine.unmarked
    return &watermark_at(engine, position).count


cdef bint engine_add_watermark(Engine* engine, Watermark* watermark) noexcept nogil:
    """Returns False if there is no memory."""
    lock()
    cdef bint added = vector_push(&engine.watermarks, watermark)
    if added:
        watermark.stamp, watermark.count = next_stamp(engine), engine.unmarked
        engine.unmarked = 0
    unlock()
    return added


cdef void engine_remove_watermark(Engine* engine, Watermark* watermark) noexcept nogil:
    lock()
    cdef Vector* marks = &engine.watermarks
    cdef size_t position = first_watermark_from(engine, watermark.stamp)
    invariant(watermark_at(engine, position) == watermark)
    marks.count -= 1
    cdef void** place = marks.items + position
    memmove(place, place + 1, (marks.count - position) * sizeof(void*))
    count_above(engine, watermark.stamp)[0] += watermark.count
    unlock()


cdef bint has_more_below(Engine* engine, Watermark* watermark, uint64_t count) noexcept nogil:
    """Whether more than `count` of the objects that were retired before it are still there."""
    cdef uint64_t found = watermark.count
    cdef size_t position = 0
    while found <= count and watermark_at(engine, position) != watermark:
        found += watermark_at(engine, position).count
        position += 1
    return found > count


cdef bint engine_has_any_below(Engine* engine, Watermark* watermark) noexcept nogil:
    lock()
    cdef bint has_any = has_more_below(engine, watermark, 0)
    unlock()
    return has_any
