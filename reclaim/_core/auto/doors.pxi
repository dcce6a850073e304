# A Door stands for one Vulkan command. It reads arguments as the binding and cffi do, and hands
# them to the command's handler as a Call. What cffi would refuse goes to the real function, which
# raises cffi's own error.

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
    cdef public object guard
    cdef dict parameters

    def __init__(self, ffi, read_as_binding, on_lost):
        self.ffi, self.address_of = ffi, ffi.addressof
        self.read_as_binding, self.on_lost = read_as_binding, on_lost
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


cdef inline bint is_in_c_form(Parameter parameter, value) noexcept:
    """An int, a float, bytes, or cdata of the parameter's own type or an array of its items."""
    cdef int overflow
    if type(value) is int:
        return 0 <= PyLong_AsLongLongAndOverflow(value, &overflow) <= parameter.most
    if parameter.item is None:
        return type(value) is float and parameter.most < 0
    if type(value) is bytes:
        return parameter.takes_bytes
    return has_type(value, parameter.ctype) or has_type(value, parameter.array)


cdef object as_cffi_does(Parameter parameter, value):
    if is_in_c_form(parameter, value):
        return value
    if parameter.item is not None and isinstance(value, (list, tuple)):
        return new_cdata(parameter.array, value)
    if value is None:
        raise TypeError  # To store None would store zeros.
    return new_cdata(parameter.slot, value)[0]


@cython.final
cdef class Door:
    """One command. See door.pyi."""

    cdef public object function, cast_as
    cdef public bint passes_guard
    cdef readonly str name
    cdef readonly object handler, command
    cdef Doorway doorway
    cdef tuple parameters
    cdef bint has_result

    def __init__(self, Doorway doorway not None, str name, function, handler=None, command=None):
        ctype = doorway.ffi.typeof(function)
        self.doorway, self.name, self.function = doorway, name, function
        self.handler, self.command = handler, command
        parameters = []
        for each in ctype.args:
            parameters.append(doorway.parameter(each))
        self.parameters = tuple(parameters)
        self.has_result = ctype.result.kind == "enum"
        if handler is not None and len(self.parameters) > MOST_PARAMETERS:
            raise ValueError(f"{name} has more than {MOST_PARAMETERS} parameters")

    def __call__(self, *args):
        return self.enter(args, False)

    def __index__(self):
        return address(self.function if self.cast_as is None else self.cast_as())

    def __int__(self):
        return self.__index__()

    def __repr__(self):
        return f"<{self.name} of reclaim.auto>"

    cdef inline object enter(self, tuple given, bint wrapped):
        with cython.critical_section(TABLES):
            return self.read_and_handle(given, wrapped)

    cdef object read_and_handle(self, tuple given, bint wrapped):
        cdef Parameter parameter
        cdef Py_ssize_t index, count = min(len(given), len(self.parameters))
        cdef tuple read = PyTuple_New(count) if wrapped else given
        cdef Call call
        cdef bint guarded = self.doorway.guard is not None and not self.passes_guard
        for index in range(count):
            parameter, value = <Parameter>self.parameters[index], given[index]
            if parameter.is_handle:
                refuse_spent(value, self.name)
            elif parameter.lists_handles and type(value) in (list, tuple):
                for each in value:
                    refuse_spent(each, self.name)
            if wrapped:
                value = self.doorway.as_binding_does(parameter, value)
                Py_INCREF(value)
                PyTuple_SET_ITEM(read, index, value)
        if (self.handler is None and not guarded) or len(read) != len(self.parameters):
            return self.run(read)
        call = Call.__new__(Call)
        call.args = self.in_c_form(read)
        if call.args is None:
            return self.run(read)
        call.door, call.command, call.given, call.wrapped = self, self.command, given, wrapped
        call.temporaries = read
        call.first = address(call.args[0]) if count else 0
        return self.enter_guarded(call) if guarded else self.handler(call)

    cdef object enter_guarded(self, Call call):
        # The guard returns before the handler starts, so that call stacks are as deep without it.
        guard = self.doorway.guard
        verdict = None if guard is None else guard(call)
        if type(verdict) is int:
            return verdict
        result = self.run(call.args) if self.handler is None else self.handler(call)
        if verdict is not None:
            verdict(result)
        return result

    cdef tuple in_c_form(self, tuple read):
        """None if cffi would refuse them."""
        cdef Py_ssize_t index
        for index in range(len(read)):
            if not is_in_c_form(<Parameter>self.parameters[index], read[index]):
                break
        else:
            return read
        converted = []
        try:
            for index in range(len(read)):
                converted.append(as_cffi_does(self.parameters[index], read[index]))
        except Exception:
            return None
        return tuple(converted)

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
    cdef tuple temporaries  # What `args` may point into.

    @property
    def name(self):
        return self.door.name

    @property
    def has_result(self):
        return self.door.has_result

    def run(self, *args):
        return self.door.run(args or self.args)

    cpdef list objects(self, DeviceBase device, tuple steps):
        cdef uint64_t words[MOST_PARAMETERS]
        cdef Py_ssize_t index
        cdef list found = []
        if not steps:
            return found
        for index in range(len(self.args)):
            words[index] = address(self.args[index])
        walk(steps, <char*>words, device, self, found)
        return found

    def objects_at(self, DeviceBase device not None, tuple steps not None, pointer):
        cdef list found = []
        cdef char* base = <char*><uintptr_t>address(pointer)
        if base != NULL:
            walk(steps, base, device, self, found)
        return found
