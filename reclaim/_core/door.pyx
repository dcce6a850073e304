# cython: language_level=3, auto_pickle=False
"""The per-call work of `reclaim.auto`: arguments into C form, and the handles among them.

A Door stands for one Vulkan command. It reads arguments as the binding and cffi do, and hands them
to the command's handler as a Call. What cffi would refuse goes to the real function, which raises
cffi's own error.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_AsUnsignedLongLongMask
from cpython.object cimport PyObject
from cpython.ref cimport Py_XDECREF, Py_XINCREF
from libc.stdint cimport int32_t, uint32_t, uint64_t, uintptr_t

import _cffi_backend

cdef extern from *:
    """
    /* How every cffi object begins. The ledger checks this layout as it is imported. */
    typedef struct { PyObject_HEAD PyObject *ctype; char *data; } CDataHead;
    #define current_frame() ((PyObject *)PyEval_GetFrame())
    #define frame_back(frame) ((PyObject *)PyFrame_GetBack((PyFrameObject *)(frame)))
    #define frame_code(frame) ((PyObject *)PyFrame_GetCode((PyFrameObject *)(frame)))
    #define frame_offset(frame) PyFrame_GetLasti((PyFrameObject *)(frame))
    """
    ctypedef struct CDataHead:
        PyObject* ctype
        char* data

    PyObject* current_frame()
    PyObject* frame_back(PyObject* frame)
    PyObject* frame_code(PyObject* frame)
    int frame_offset(PyObject* frame)

cdef enum:
    MOST_PARAMETERS = 32
    MOST_FRAMES = 16
    VK_ERROR_DEVICE_LOST = -4

cdef type CData = _cffi_backend.FFI.CData
cdef object new_cdata = _cffi_backend.newp


cpdef uint64_t address(object value) except? 1:
    """The value of a handle or pointer in C form, or where a struct or bytes object lies."""
    if isinstance(value, CData):
        return <uintptr_t>(<CDataHead*><PyObject*>value).data
    if type(value) is bytes:
        return <uintptr_t><char*>value
    return PyLong_AsUnsignedLongLongMask(value) if type(value) is int else 0


cdef inline bint has_type(object value, object ctype) noexcept:
    return isinstance(value, CData) and (<CDataHead*><PyObject*>value).ctype == <PyObject*>ctype


def stack_key(int depth):
    """Bytes that tell the innermost `depth` Python calls apart, while their code objects live."""
    cdef uintptr_t words[2 * MOST_FRAMES]
    cdef PyObject* frame = current_frame()
    cdef PyObject* other
    cdef int count = 0
    depth = min(depth, <int>MOST_FRAMES)
    Py_XINCREF(frame)
    while frame != NULL and count < depth:
        other = frame_code(frame)
        words[2 * count], words[2 * count + 1] = <uintptr_t>other, frame_offset(frame)
        Py_XDECREF(other)
        count += 1
        other = frame_back(frame) if count < depth else NULL
        Py_XDECREF(frame)
        frame = other
    Py_XDECREF(frame)
    return PyBytes_FromStringAndSize(<char*>words, 2 * count * sizeof(uintptr_t))


# Finding handles

cdef struct Chained:
    int32_t type
    Chained* next


@cython.final
cdef class Step:
    """One member of a struct, or one argument, that a scan reads. See door.pyi."""

    cdef readonly object kind
    cdef readonly tuple inner
    cdef dict chain
    cdef object when
    cdef Py_ssize_t offset, stride, count, count_at, when_at
    cdef int pointers
    cdef bint certain, grouped

    def __init__(
        self, Py_ssize_t offset, *, kind=None, bint certain=True, dict chain=None,
        tuple inner=None, int pointers=0, Py_ssize_t stride=0, Py_ssize_t count=1,
        Py_ssize_t count_at=-1, bint grouped=False, when=None, Py_ssize_t when_at=0,
    ):
        self.offset, self.kind, self.certain, self.chain = offset, kind, certain, chain
        self.inner, self.pointers, self.stride = inner, pointers, stride
        self.count, self.count_at, self.grouped = count, count_at, grouped
        self.when, self.when_at = when, when_at


cdef int walk(tuple steps, char* base, dict tables, object missing, list found) except -1:
    cdef Step step
    cdef char* place
    cdef uint64_t value
    cdef Chained* link
    for step in steps:
        if step.when is not None and not step.when((<uint32_t*>(base + step.when_at))[0]):
            continue
        place = base + step.offset
        if step.kind is not None:
            value = (<uint64_t*>place)[0]
            if value != 0:
                each = (<dict>tables[step.kind]).get(value)
                if each is None:
                    each = missing(step.kind, value, step.certain)
                if each is not None:
                    found.append(each)
        elif step.inner is not None:
            walk_elements(step, base, tables, missing, found)
        elif step.chain is not None:
            link = (<Chained**>place)[0]
            while link != NULL:
                each = step.chain.get(link.type)
                if each is not None:
                    walk(each, <char*>link, tables, missing, found)
                link = link.next
        else:
            found.append((<uint32_t*>place)[0])
    return 0


cdef int walk_elements(Step step, char* base, dict tables, object missing, list found) except -1:
    cdef char* first = (<char**>(base + step.offset))[0] if step.pointers else base + step.offset
    cdef char* element
    cdef Py_ssize_t index
    cdef Py_ssize_t count = step.count
    cdef list group = found
    if first == NULL:
        return 0
    if step.count_at >= 0:
        count = (<uint32_t*>(base + step.count_at))[0]
    for index in range(count):
        element = (<char**>first)[index] if step.pointers == 2 else first + index * step.stride
        if step.grouped:
            group = []
            found.append(group)
        if element != NULL:
            walk(step.inner, element, tables, missing, group)
    return 0


def scan(tuple steps not None, pointer, dict tables not None, missing):
    cdef list found = []
    cdef char* base = <char*><uintptr_t>address(pointer)
    if base != NULL:
        walk(steps, base, tables, missing, found)
    return found


# Reading arguments

@cython.final
cdef class Parameter:
    """The cffi types that reading one parameter needs."""

    cdef object ctype
    cdef object slot  # A pointer to `ctype`. To store an argument there converts it as a call does.
    cdef object item
    cdef object array  # Of `item`, if there can be one.
    cdef object null
    cdef long long most  # The largest int that needs no closer look; -1 if it is no integer.
    cdef bint is_handle, lists_handles, lists_pointers, takes_bytes

    def __init__(self, ffi, ctype):
        self.ctype = ctype
        self.slot = _cffi_backend.new_pointer_type(ctype)
        self.most = -1
        if ctype.kind == "pointer":
            item = self.item = ctype.item
            self.null = ffi.cast(ctype, 0)
            self.is_handle = ctype.cname.endswith("_T *")
            self.lists_handles = item.cname.endswith("_T *")
            self.lists_pointers = item.kind == "pointer"
            self.takes_bytes = item.cname in ("void", "char", "uint8_t")
            try:
                self.array = _cffi_backend.new_array_type(ctype, None)
            except ValueError:  # Void, or opaque.
                pass
        elif ctype.kind in ("primitive", "enum") and ctype.cname not in ("float", "double"):
            self.most = (1 << (8 * ffi.sizeof(ctype) - 1)) - 1


@cython.final
cdef class Doorway:
    """What the doors of one binding share. See door.pyi."""

    cdef object ffi, address_of, read_as_binding, on_lost
    cdef readonly dict doors
    cdef dict spent, parameters

    def __init__(self, ffi, read_as_binding, dict spent, on_lost):
        self.ffi, self.address_of = ffi, ffi.addressof
        self.read_as_binding, self.spent, self.on_lost = read_as_binding, spent, on_lost
        self.doors, self.parameters = {}, {}

    def call_api(self, function, *args):
        door = function if type(function) is Door else self.doors.get(function)
        if door is None:
            door = Door(self, "a function pointer", function)
        return (<Door>door).enter(args, True)

    cdef Parameter parameter(self, ctype):
        if ctype not in self.parameters:
            self.parameters[ctype] = Parameter(self.ffi, ctype)
        return self.parameters[ctype]

    cdef object as_binding_does(self, Parameter parameter, value):
        """The binding's own reading of an argument, with short ways for the usual shapes."""
        if parameter.item is None:
            return self.ffi.NULL if value is None else value
        if value is None:
            return parameter.null
        if has_type(value, parameter.ctype):
            return value
        if has_type(value, parameter.item):
            return self.address_of(value)
        if type(value) in (list, tuple) and parameter.array is not None:
            if parameter.lists_pointers:
                for each in value:
                    if not has_type(each, parameter.item):
                        return self.read_as_binding(value, parameter.ctype)
            return new_cdata(parameter.array, value)
        return self.read_as_binding(value, parameter.ctype)

    cdef int refuse_spent(self, Parameter parameter, value, str command) except -1:
        if parameter.is_handle:
            entry = self.spent.get(<uintptr_t><PyObject*>value)
            if entry is not None:
                raise entry[1].error(command)
        elif type(value) in (list, tuple):
            for each in value:
                entry = self.spent.get(<uintptr_t><PyObject*>each)
                if entry is not None:
                    raise entry[1].error(command)
        return 0


cdef object as_cffi_does(Parameter parameter, value):
    """An int, a float, bytes, or cdata of the parameter's own type or an array of its items."""
    cdef int overflow
    if type(value) is int:
        if 0 <= PyLong_AsLongLongAndOverflow(value, &overflow) <= parameter.most:
            return value
    elif parameter.item is not None:
        if has_type(value, parameter.ctype) or has_type(value, parameter.array):
            return value
        if isinstance(value, (list, tuple)):
            return new_cdata(parameter.array, value)
        if type(value) is bytes and parameter.takes_bytes:
            return value
    if value is None:
        raise TypeError  # To store None would store zeros.
    return new_cdata(parameter.slot, value)[0]


@cython.final
cdef class Door:
    """One command. See door.pyi."""

    cdef public object function
    cdef readonly str name
    cdef readonly object handler, command
    cdef Doorway doorway
    cdef tuple parameters
    cdef bint has_result

    def __init__(self, Doorway doorway not None, str name, function, handler=None, command=None):
        ctype = doorway.ffi.typeof(function)
        self.doorway, self.name, self.function = doorway, name, function
        self.handler, self.command = handler, command
        self.parameters = tuple([doorway.parameter(each) for each in ctype.args])
        self.has_result = ctype.result.kind == "enum"
        if handler is not None and len(self.parameters) > MOST_PARAMETERS:
            raise ValueError(f"{name} has more than {MOST_PARAMETERS} parameters")

    def __call__(self, *args):
        return self.enter(args, False)

    def __index__(self):
        return address(self.function)

    def __int__(self):
        return address(self.function)

    def __repr__(self):
        return f"<{self.name} of reclaim.auto>"

    cdef object enter(self, tuple given, bint wrapped):
        cdef Parameter parameter
        cdef Py_ssize_t index, count = min(len(given), len(self.parameters))
        cdef list read = []
        cdef Call call
        for index in range(count):
            parameter, value = self.parameters[index], given[index]
            if parameter.is_handle or parameter.lists_handles:
                self.doorway.refuse_spent(parameter, value, self.name)
            read.append(self.doorway.as_binding_does(parameter, value) if wrapped else value)
        if not wrapped and len(given) != count:
            return self.function(*given)
        if self.handler is None or count < len(self.parameters):
            return self.run(tuple(read))
        call = Call.__new__(Call)
        try:
            call.args = tuple([as_cffi_does(self.parameters[i], read[i]) for i in range(count)])
        except Exception:
            pass
        if call.args is None:
            return self.run(tuple(read))
        call.door, call.command, call.given, call.wrapped = self, self.command, given, wrapped
        call.temporaries = read
        call.first = address(call.args[0])
        return self.handler(call)

    cdef object run(self, tuple args):
        result = self.function(*args)
        if self.has_result and result == VK_ERROR_DEVICE_LOST and args:
            self.doorway.on_lost(address(args[0]))
        return result


@cython.final
@cython.freelist(8)
cdef class Call:
    """One call of a command. See door.pyi."""

    cdef readonly object command, first
    cdef readonly tuple args, given
    cdef readonly bint wrapped
    cdef Door door
    cdef list temporaries  # What `args` may point into.

    def run(self, *args):
        return self.door.run(args or self.args)

    def scan(self, tuple steps not None, dict tables not None, missing):
        cdef uint64_t words[MOST_PARAMETERS]
        cdef Py_ssize_t index
        cdef list found = []
        for index in range(len(self.args)):
            words[index] = address(self.args[index])
        walk(steps, <char*>words, tables, missing, found)
        return found
