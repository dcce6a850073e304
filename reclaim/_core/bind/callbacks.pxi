# What `defer` does beyond a retire.

cdef inline int check_callback(object callback) except -1:
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    function = callback
    while type(function) is partial:
        function = function.func
    if not is_plain_function(function) and is_async(callback):
        raise TypeError(f"{callback!r} is async, and would never run; defer a plain function")
    return 0


cdef object callback_name(object callback):
    if callback is None:
        return None
    name = getattr(callback, "__qualname__", None)
    return name if type(name) is str else type(callback).__name__


cdef int defer_general(ResourceBase resource, object after) except -1:
    """The general path of `defer`, where `after` may mix points and Resources."""
    cdef EngineRef engine_ref = resource._engine
    cdef list holders = []
    if isinstance(after, ResourceBase):
        after = (after,)
    if is_non_string_iterable(after):
        points = []
        for item in list(after):
            if isinstance(item, ResourceBase):
                holders.append(own_resource(engine_ref, item))
            else:
                points.append(item)
        after = points
    resource.name = callback_name(resource.payload)
    return retire_resources(
        engine_ref, [resource], read_after(engine_ref, after), 0, False, holders
    )


cdef object as_callback_error(object error):
    """Turn a callback's CancelledError into an ordinary error, and raise any other exception.

    A callback cannot be cancelled, so this must not cancel the task that called `collect`.
    """
    asyncio = sys.modules.get("asyncio")
    if asyncio is None or not isinstance(error, asyncio.CancelledError):
        raise error
    failure = RuntimeError("a deferred callback raised CancelledError")
    failure.__cause__ = error
    return failure
