# Work that is being recorded has no point yet. What is retired meanwhile is pinned until it has.

cdef class RecordingBase:
    """The compiled base of Recording."""

    cdef Ledger ledger
    cdef list members
    cdef list known_points  # If given, members wait for these and are not pinned.
    cdef list last_points  # Such a recording lasts beyond its end, until these are reached.

    def __cinit__(self, Ledger ledger not None, after):
        self.ledger = ledger
        self.members = []
        self.known_points = None if after is None else read_points(ledger, after)
        if ledger.closed:
            raise ledger.closed_error()
        cdef list points = self.known_points or []
        lock()
        cdef PointBase beyond = first_beyond_end(points)
        if beyond is None:
            mark_all_tagged(ledger.books, points)
        unlock()
        if beyond is not None:
            raise beyond_end_error(beyond)
        ledger.recordings.append(self)

    def _end(self, after):
        cdef Books* books = self.ledger.books
        cdef list points = read_points(self.ledger, after)
        cdef Entry entry
        lock()
        cdef PointBase beyond = first_beyond_end(points)
        if beyond is None:
            mark_all_tagged(books, points)
        if beyond is None and self.known_points is not None:
            self.last_points = points
        elif beyond is None and remove_by_identity(self.ledger.recordings, self):
            for entry in self.members:
                use_points(books, &entry.life, points)
                leave_recording(books, &entry.life)
            dispatch(books)
        unlock()
        if beyond is not None:
            raise beyond_end_error(beyond)
        self.members.clear()
        drop_finished_recordings(self.ledger)


cdef void mark_all_tagged(Books* books, list points) noexcept:
    """So that `close` waits for them, even if nothing is retired meanwhile."""
    cdef PointBase point
    for point in points:
        mark_tagged(books, point.lane, point.value)


cdef int drop_finished_recordings(Ledger ledger) except -1:
    cdef RecordingBase recording
    cdef PointBase point
    for recording in ledger.recordings[:]:
        if recording.last_points is not None:
            for point in recording.last_points:
                if not point.is_passed():
                    break
            else:
                remove_by_identity(ledger.recordings, recording)
    return 0


cdef void join_open_recordings(Ledger ledger, Entry entry) noexcept:
    cdef RecordingBase recording
    for recording in ledger.recordings:
        if recording.known_points is None:
            recording.members.append(entry)
            entry.life.recordings += 1
            entry.life.pins += 1
        else:
            use_points(ledger.books, &entry.life, recording.known_points)


cdef void await_coming_points(Life* heir, bint in_recording) noexcept:
    """Uses that `heir` inherits may have no point yet: in a recording, or a submit under way."""
    cdef Entry entry = <Entry>heir.anchor.target
    cdef list pinned
    if in_recording:
        join_open_recordings(entry._ledger, entry)
    for pinned in entry._ledger.submissions:
        pinned.append(entry)
        heir.pins += 1


cdef void leave_recording(Books* books, Life* life) noexcept nogil:
    life.recordings -= 1
    life.pins -= 1
    resume(books, life)
