# The handlers that learn what a command buffer refers to.

cdef struct CommandBufferBeginInfo:
    int32_t type
    void* next
    uint32_t flags
    void* inheritance

cdef enum:
    ONE_TIME_SUBMIT = 1


cdef inline CommandRecord record_of(Call call):
    cdef CommandBufferBase commands = COMMAND_BUFFERS.get(call.first)
    return None if commands is None else commands.record


def handle_begin(adopt, tuple inheritance_steps not None, Call call not None):
    cdef CommandBufferBase commands = COMMAND_BUFFERS.get(call.first)
    cdef CommandBufferBeginInfo* info = <CommandBufferBeginInfo*><uintptr_t>address(call.args[1])
    cdef list inherited = []
    cdef CommandRecord record
    if commands is None:
        commands = adopt(call)
    if commands is None or info == NULL:
        return call.hook.run(call.args)
    COMMAND_BUFFERS[call.first] = commands
    cdef bint is_reusable = not info.flags & ONE_TIME_SUBMIT
    # A primary's pInheritanceInfo is ignored, and may dangle.
    if commands.is_secondary and info.inheritance != NULL:
        walk(inheritance_steps, <char*>info.inheritance, commands.device, call, inherited)
    result = call.hook.run(call.args)
    CommandBufferBase.reset(commands)
    if result == VK_SUCCESS:
        commands.record = record = commands.device.graph.begin(commands.value)
        record.is_reusable = is_reusable
        record.note_command(inherited)
    return result


def handle_command(Call call not None):
    """Any vkCmd* that names an object or does work."""
    cdef CommandBufferBase commands = COMMAND_BUFFERS.get(call.first)
    cdef list named
    if commands is not None and commands.record is not None:
        record = commands.record
        named = call.objects(commands.device, call.hook.steps)
        if call.chain_has_address or call.hook.takes_addresses:
            record.follows_addresses = True
        record.note_command(named)
    return call.hook.run(call.args)


def note_pushed_descriptors(read, Call call not None):
    cdef CommandBufferBase commands = COMMAND_BUFFERS.get(call.first)
    if commands is not None and commands.record is not None:
        record = commands.record
        record.note_command(read(commands.device, call))


def handle_execute(Call call not None):
    """vkCmdExecuteCommands."""
    cdef CommandBufferBase secondary, commands = COMMAND_BUFFERS.get(call.first)
    if commands is not None and commands.record is not None:
        record = commands.record
        for secondary in call.objects(commands.device, call.hook.steps):
            if secondary.record is None:
                record.has_unseen_commands = True
                continue
            note_executed(record, secondary.record)
            for nested in secondary.record.executed or ():
                note_executed(record, nested)
    return handle_command(call)


cdef int note_executed(CommandRecord record, CommandRecord secondary) except -1:
    if record.is_unsubmitted and secondary is not record and secondary not in record.refers_to:
        if record.executed is None:
            record.executed = []
        record.executed.append(secondary)
        record.add_use(secondary)
        record.graph.executed.add(secondary)
        record.follows_addresses |= secondary.follows_addresses
        secondary.is_secondary = True
    return 0


def handle_end(Call call not None):
    cdef CommandRecord record = record_of(call)
    if record is not None:
        record.note_command([])
        record.is_ended = True
    return call.hook.run(call.args)


def handle_reset(Call call not None):
    """vkResetCommandBuffer."""
    cdef CommandBufferBase commands = COMMAND_BUFFERS.get(call.first)
    if commands is None:
        return call.hook.run(call.args)
    # The program may be using the pool while a finalizer runs on one of our threads. The reset is
    # then left to the next vkBeginCommandBuffer.
    result = VK_SUCCESS if commands.device.may_be_in_finalizer() else call.hook.run(call.args)
    CommandBufferBase.reset(commands)
    return result
