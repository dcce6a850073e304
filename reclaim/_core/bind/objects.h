/* The two things about Python's and cffi's objects that Cython cannot say. */

/* `Base.__new__(type)` without the attribute look-up and the call. */
static inline PyObject *instance_of(PyObject *type, PyObject *no_arguments) {
    return ((PyTypeObject *)type)->tp_new((PyTypeObject *)type, no_arguments, NULL);
}

/* The head of cffi's CDataObject. `check_cffi_layout` verifies it at import. */
typedef struct {
    PyObject_HEAD
    PyObject *ctype;
    char *data;
} CDataHead;
