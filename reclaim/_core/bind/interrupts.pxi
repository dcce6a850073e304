# Helpers that keep Ctrl-C from interrupting Python code between two steps that belong together.
#
# CPython runs a signal handler at the start of a Python function, when a generator resumes, at the
# end of each round of a loop, and after a call of compiled code. It runs none inside compiled code.
# So a `finally` whose first call is compiled always makes that call, and an `__exit__` or `__del__`
# that is written in Python may never run.
#
# Python 3.14 also runs one between a compiled `__enter__` and its block, and then skips the exit.
# From 3.12 on, one at the end of a loop's round can skip the `try` or `with` around that loop. So
# such a loop stands in a function of its own.

cdef class GeneratorContextBase:
    """A context manager made of a generator that yields once.

    Unlike contextlib's, it always resumes the generator, which then gets any interrupt inside its
    own `try`.
    """

    cdef readonly object _generator
    cdef bint is_entered

    def __cinit__(self, generator, *_arguments):
        self._generator = generator

    cdef int enter_once(self) except -1:
        if self.is_entered:
            raise RuntimeError("this serves one `with` statement; make the call again")
        self.is_entered = True
        return 0


cdef class BlockingContextBase(GeneratorContextBase):
    def __enter__(self):
        self.enter_once()
        return next(self._generator)

    def __exit__(self, *_exception):
        next(self._generator, None)


cdef class AsyncContextBase(GeneratorContextBase):
    """The generator does not await after its `yield`."""

    async def __aenter__(self):
        self.enter_once()
        return await self._generator.asend(None)

    def __aexit__(self, *_exception):
        # Done at once, since an interrupt can fall between this call and the await of its result.
        try:
            self._generator.asend(None).send(None)
        except StopAsyncIteration:
            pass
        return do_nothing()


async def do_nothing():
    pass


def call_locked(lock, function, /, *arguments, **keywords):
    """In place of `with lock`, which can leave it taken in Python 3.14."""
    with lock:
        return function(*arguments, **keywords)


def repeat_if_interrupted(function, *arguments):
    """Call it. If Ctrl-C or the like ends that call, call it once more, and then raise that."""
    try:
        function(*arguments)
    except Exception:
        raise
    except BaseException:
        function(*arguments)
        raise
