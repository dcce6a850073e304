# Work that is being recorded has no point yet. What is retired meanwhile is pinned until it has.

cdef class RecordingBase:
    """The compiled base of Recording."""

    cdef Ledger ledger
    cdef list members
    cdef list known_points  # If given, members wait for these and are not pinned.

    def __cinit__(self, Ledger ledger not None, after):
        self.ledger = ledger
        self.members = []
        self.known_points = None if after is None else read_points(ledger, after)
        if ledger.closed:
            raise ledger.closed_error()
        ledger.recordings.append(self)

    def _end(self, after):
        """Give the members their points. Returns False if the recording was not open."""
        cdef Books* books = self.ledger.books
        cdef list points = read_points(self.ledger, after)
        cdef Entry entry
        lock()
        cdef PointBase beyond = first_beyond_end(points)
        cdef bint ended = beyond is None and remove_by_identity(self.ledger.recordings, self)
        if ended:
            for entry in self.members:
                use_points(books, &entry.life, points)
                leave_recording(books, &entry.life)
            dispatch(books)
        unlock()
        if beyond is not None:
            raise beyond_end_error(beyond)
        self.members.clear()
        return ended


cdef void join_recording(RecordingBase recording, Entry entry) noexcept:
    if recording.known_points is None:
        recording.members.append(entry)
        entry.life.recordings += 1
        entry.life.pins += 1
    else:
        use_points(recording.ledger.books, &entry.life, recording.known_points)


cdef void leave_recording(Books* books, Life* life) noexcept nogil:
    life.recordings -= 1
    life.pins -= 1
    resume(books, life)
