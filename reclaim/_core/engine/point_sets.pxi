# A PointSet keeps the highest value of each lane that it was given, and a reference to that lane.

cdef inline bint point_set_add(
    Engine* engine, PointSet* points, Lane* lane, uint64_t value
) noexcept nogil:
    """Add a point, and drop the others that are reached. Returns False if there is no memory."""
    cdef uint32_t position, kept = 0
    cdef Point point
    cdef Point* items
    retain(&lane.ref)
    for position in range(points.count):
        point = points.items[position]
        if point.lane == lane:
            value = max(value, point.value)
        if point.lane == lane or point.value <= point.lane.completed:
            release(engine, &point.lane.ref)
        else:
            points.items[kept] = point
            kept += 1
    points.count = kept
    if kept == points.capacity:
        items = <Point*>realloc(points.items, (2 * kept + 1) * sizeof(Point))
        if items == NULL:
            release(engine, &lane.ref)
            return False
        points.items, points.capacity = items, 2 * kept + 1
    points.items[kept] = Point(lane=lane, value=value)
    points.count += 1
    return True


cdef bint point_set_add_all(Engine* engine, PointSet* points, Points more) noexcept nogil:
    cdef size_t position
    for position in range(more.count):
        if not point_set_add(engine, points, more.items[position].lane, more.items[position].value):
            return False
    return True


cdef inline void point_set_clear(Engine* engine, PointSet* points) noexcept nogil:
    while points.count:
        points.count -= 1
        release(engine, &points.items[points.count].lane.ref)
    free(points.items)
    points.items, points.capacity = NULL, 0


cdef inline Points points_in(PointSet* points) noexcept nogil:
    return Points(items=points.items, count=points.count, given=True)
