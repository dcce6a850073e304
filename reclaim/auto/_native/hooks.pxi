# A Hook stands for one Vulkan command. It reads arguments as the binding and cffi do, and hands
# them to the command's handler as a Call. What cffi would refuse goes to the real function, which
# raises cffi's own error.

cdef uint64_t interrupted_calls = 0


def count_interrupted_calls():
    return interrupted_calls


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
cdef class HookTable:
    """What the hooks of one binding share. See compiled.pyi."""

    cdef object ffi, address_of, read_as_binding, on_lost
    cdef readonly dict hooks
    cdef public object pre_call
    cdef dict parameters

    def __init__(self, ffi, read_as_binding, on_lost):
        self.ffi, self.address_of = ffi, ffi.addressof
        self.read_as_binding, self.on_lost = read_as_binding, on_lost
        self.hooks, self.parameters = {}, {}

    def call_api(self, function, *args):
        hook = function if type(function) is Hook else self.hooks.get(function)
        if hook is None:
            hook = Hook(self, "a function pointer", function)
        return (<Hook>hook).enter(args, True)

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
cdef class Hook:
    """One command. See compiled.pyi."""

    cdef public object function, cast_as
    cdef public bint needs_no_pre_call
    cdef readonly str name
    cdef readonly object handler, command
    cdef HookTable table
    cdef tuple parameters
    cdef bint has_result
    # What the compiled handlers need of `command`, copied at the first call.
    cdef tuple steps
    cdef object makes, destroys
    cdef bint takes_addresses

    def __init__(self, HookTable table not None, str name, function, handler=None, command=None):
        ctype = table.ffi.typeof(function)
        self.table, self.name, self.function = table, name, function
        self.handler, self.command = handler, command
        parameters = []
        for each in ctype.args:
            parameters.append(table.parameter(each))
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
        global interrupted_calls
        with cython.critical_section(TABLES):
            try:
                return self.read_and_handle(given, wrapped)
            except Exception:
                raise
            except BaseException:
                interrupted_calls += 1
                raise

    cdef object read_and_handle(self, tuple given, bint wrapped):
        cdef Parameter parameter
        cdef Py_ssize_t index, count = min(len(given), len(self.parameters))
        cdef tuple read = PyTuple_New(count) if wrapped else given
        cdef Call call
        cdef bint has_pre_call = self.table.pre_call is not None and not self.needs_no_pre_call
        for index in range(count):
            parameter, value = <Parameter>self.parameters[index], given[index]
            if parameter.is_handle:
                if may_have_weak_references(value):  # A destroyed handle has one.
                    refuse_destroyed(value, self.name)
            elif parameter.lists_handles and type(value) in (list, tuple):
                for each in value:
                    if may_have_weak_references(each):
                        refuse_destroyed(each, self.name)
            if wrapped:
                value = self.table.as_binding_does(parameter, value)
                Py_INCREF(value)
                PyTuple_SET_ITEM(read, index, value)
        if (self.handler is None and not has_pre_call) or len(read) != len(self.parameters):
            return self.run(read)
        if self.steps is None and self.command is not None:
            self.read_command()
        call = Call.__new__(Call)
        call.args = self.in_c_form(read)
        if call.args is None:
            return self.run(read)
        call.hook, call.command, call.given, call.wrapped = self, self.command, given, wrapped
        call.temporaries = read
        call.first = address(call.args[0]) if count else 0
        return self.handle_after_pre_call(call) if has_pre_call else self.handler(call)

    cdef int read_command(self) except -1:
        self.makes, self.destroys = self.command.makes, self.command.destroys
        self.takes_addresses = self.command.takes_addresses
        self.steps = self.command.steps
        return 0

    cdef object handle_after_pre_call(self, Call call):
        # `pre_call` returns before the handler starts, so that call stacks are as deep without it.
        pre_call = self.table.pre_call
        verdict = None if pre_call is None else pre_call(call)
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
            self.table.on_lost(address(args[0]))
        return result


@cython.final
@cython.freelist(8)
cdef class Call:
    """One call of a command. See compiled.pyi."""

    cdef readonly object command, first
    cdef readonly tuple args, given
    cdef readonly bint wrapped
    cdef Hook hook
    cdef tuple temporaries  # What `args` may point into.
    cdef bint chain_has_address  # A scan has met a struct with a device address in a pNext chain.

    @property
    def name(self):
        return self.hook.name

    @property
    def has_result(self):
        return self.hook.has_result

    def run(self, *args):
        return self.hook.run(args or self.args)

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
