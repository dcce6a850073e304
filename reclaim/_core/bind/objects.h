/* The few things about Python's and cffi's objects that Cython cannot say. */

/* `Base.__new__(type)` without the attribute look-up and the call. */
static inline PyObject *instance_of(PyObject *type, PyObject *no_arguments) {
    return ((PyTypeObject *)type)->tp_new((PyTypeObject *)type, no_arguments, NULL);
}

/* True if it is certainly no coroutine function. One with attributes may be marked as async. */
static inline int is_plain_function(PyObject *callback) {
    if (PyMethod_Check(callback)) callback = PyMethod_GET_FUNCTION(callback);
    if (!PyFunction_Check(callback)) return PyCFunction_Check(callback);
    int flags = ((PyCodeObject *)PyFunction_GET_CODE(callback))->co_flags;
    return !(flags & CO_COROUTINE) && ((PyFunctionObject *)callback)->func_dict == NULL;
}

/* The head of cffi's CDataObject. `check_cffi_layout` verifies it at import. */
typedef struct {
    PyObject_HEAD
    PyObject *ctype;
    char *data;
} CDataHead;
