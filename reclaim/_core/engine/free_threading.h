/* What the engine needs of a Python without the GIL. */
#if defined(Py_GIL_DISABLED) && PY_VERSION_HEX >= 0x030E0000
enum { HAS_GIL = 0 };

/* Takes a reference to an object that we own none of, unless its last one has just gone. */
static inline int try_reference(PyObject *object) { return PyUnstable_TryIncRef(object); }
static inline void allow_try_reference(PyObject *object) { PyUnstable_EnableTryIncRef(object); }

/* A cffi callback leaves a thread state on a native thread. Once that thread has ended, cffi clears
   the state from another one, which can crash without the GIL. So a waiter clears its own. */
static inline void end_thread_state(void) {
    PyThreadState *state = Py_IsFinalizing() ? NULL : PyGILState_GetThisThreadState();
    if (state != NULL) {
        PyEval_RestoreThread(state);
        PyThreadState_Clear(state);
        PyThreadState_DeleteCurrent();
    }
}
#else
enum { HAS_GIL = 1 };

static inline int try_reference(PyObject *object) {
    if (Py_REFCNT(object) == 0) return 0;
    Py_INCREF(object);
    return 1;
}

static inline void allow_try_reference(PyObject *object) { (void)object; }
static inline void end_thread_state(void) {}
#endif
