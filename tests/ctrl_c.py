"""Presses Ctrl-C at each point of the library at which CPython could raise it.

A trace function only marks the signal as pending. The interpreter then runs the handler at its next
check, so every interrupt falls where a real one could, in any version of Python.
"""

import _thread
import contextlib
import dis
import gc
import os
import signal
import sys

import reclaim

_LIBRARY = os.path.dirname(reclaim.__file__) + os.sep
_USERS_CODE = set()
_BEFORE_A_CHECK = {
    code for name, code in dis.opmap.items() if name.startswith(("CALL", "JUMP_BACKWARD"))
}


class _Pending:
    """`_Pending()[signal]` sends it. A call would deliver it inside the trace function."""

    __getitem__ = staticmethod(_thread.interrupt_main)


def also_interrupted(function):
    """Marks a function of a test as the user's code, in which Ctrl-C falls too."""
    _USERS_CODE.add(function.__code__)
    return function


def _is_library(frame):
    path = frame.f_code.co_filename
    if frame.f_code in _USERS_CODE:
        return True
    return path.startswith(_LIBRARY) and not path.startswith(_LIBRARY + "testing")


def _place(frame):
    caller = frame.f_back
    return frame.f_code, frame.f_lasti, caller and (caller.f_code, caller.f_lasti)


class CtrlC:
    """Interrupts once, at the first place that is not in `tried`."""

    def __init__(self, tried):
        self._tried = tried
        self.was_sent = False
        self.place = None  # Where it was raised, if that was in the library.
        self.was_caught = False

    @contextlib.contextmanager
    def armed(self):
        self._handler = signal.signal(signal.SIGINT, self._handle)
        sys._getframe().f_trace_opcodes = True  # Python 3.12 reports none without this.
        gc.disable()  # Or the interrupt could fall in the finalizer of an earlier round's garbage.
        sys.settrace(self._trace)
        try:
            yield
        finally:
            sys.settrace(None)
            gc.enable()
            signal.signal(signal.SIGINT, self._handler)

    @contextlib.contextmanager
    def caught(self):
        try:
            yield
        except KeyboardInterrupt as interrupt:
            if self.place is None:
                raise
            self._interrupt = interrupt  # Its traceback stays, so that no finalizer cleans up.
            self.was_caught = True

    @contextlib.contextmanager
    def anywhere(self):
        with self.caught(), self.armed():
            yield

    def _trace(self, frame, event, _argument):
        if self.was_sent or not _is_library(frame):
            return None
        frame.f_trace_opcodes, frame.f_trace_lines = True, False
        if event == "opcode" and frame.f_code.co_code[frame.f_lasti] not in _BEFORE_A_CHECK:
            return self._trace
        if event == "exception" or (place := _place(frame)) in self._tried:
            return self._trace
        self._tried.add(place)
        self.was_sent = True
        sys.settrace(None)
        return _Pending()[signal.SIGINT]

    def _handle(self, number, frame):
        if _is_library(frame):
            self._tried.add(_place(frame))
            self.place = f"{frame.f_code.co_qualname}, line {frame.f_lineno}"
            self._handler(number, frame)  # trio's may put it off.


def sweep(scenario):
    """Call `scenario(ctrl_c)` until every place has been tried. Returns how many raised."""
    tried, places = set(), []
    while True:
        ctrl_c = CtrlC(tried)
        # A process that a shell starts in the background ignores the signal.
        inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            scenario(ctrl_c)
            assert ctrl_c.was_caught == (ctrl_c.place is not None), "the interrupt was lost"
        except BaseException as error:
            error.add_note(f"Ctrl-C came in {ctrl_c.place}")
            raise
        finally:
            signal.signal(signal.SIGINT, inherited)
        if not ctrl_c.was_sent:
            gc.collect()
            return len(places)
        if ctrl_c.place:
            places.append(ctrl_c.place)
