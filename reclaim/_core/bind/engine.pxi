# The engine of one device, as the Python layer sees it.
#
# A Python object that owns one of the engine's structs is named after it: EngineRef, LaneRef,
# WaitRef.

@cython.final
cdef class EngineRef:
    cdef Engine* engine
    cdef bint fast_path_kinds[KIND_SLOTS]  # Which kinds can take a fast path through `retire`.
    # The AllocatorCopy of the last bare retire, for reuse. The reference is borrowed from the
    # engine, which is safe only with a GIL, so it stays NULL without one.
    cdef PyObject* last_allocator
    cdef type resource_type
    cdef type point_type
    cdef set pools
    cdef object map_lock
    cdef readonly object lane_names
    cdef readonly object object_names
    cdef readonly list callback_errors
    cdef public object runtime
    cdef public object call_site
    cdef public object on_pool_named
    cdef public object before_track, before_submit, after_submit  # See native.pyi.

    def __cinit__(
        self, uint64_t device, dict commands, type resource_type, type point_type, *,
        bint background, int max_waiters, double poll_interval, bint thread_safe_allocators,
        bint assume_in_use, size_t trace_events, max_pending_bytes, call_site,
    ):
        cdef Engine* engine = engine_new(trace_events)
        if engine == NULL:
            raise MemoryError
        self.engine = engine
        self.resource_type = resource_type
        self.point_type = point_type
        self.call_site = call_site
        self.pools = set()
        self.map_lock = threading.RLock()
        engine.device = device
        engine.background = engine.threads_wanted = background
        engine.max_blocked_waiters = min(max_waiters, MAX_THREADS - SPARE_THREADS)
        engine.poll_interval = <uint64_t>(poll_interval * 1e9)
        engine.thread_safe_allocators = thread_safe_allocators
        engine.assume_in_use = assume_in_use
        engine.byte_cap = NEVER if max_pending_bytes is None else max_pending_bytes
        self.callback_errors = []
        self.store_commands(commands)
        watch_collections()
        if trace_events:
            self.lane_names = deque(maxlen=trace_events)
            self.object_names = deque(maxlen=trace_events)

    cdef int store_commands(self, dict commands) except -1:
        cdef Engine* engine = self.engine
        for slot, kind in enumerate(KINDS):
            engine.destroy_commands[slot] = <void*><uintptr_t>commands[kind.commands[0]]
            self.fast_path_kinds[slot] = (
                engine.destroy_commands[slot] != NULL
                and self.call_site is None
                and kind.pool is None
                and slot != kinds.swapchain
                and slot != kinds.performance_configuration
            )
        self.fast_path_kinds[<int>CALLBACK] = self.call_site is None
        engine.create_semaphore = <CreateCommand><uintptr_t>commands["vkCreateSemaphore"]
        engine.get_counter = <GetCounter><uintptr_t>commands["vkGetSemaphoreCounterValue"]
        engine.wait_semaphores = <WaitSemaphores><uintptr_t>commands["vkWaitSemaphores"]
        engine.signal_semaphore = <InfoCommand><uintptr_t>commands["vkSignalSemaphore"]
        engine.set_name = <InfoCommand><uintptr_t>commands["vkSetDebugUtilsObjectNameEXT"]
        engine.get_fence_status = <HandleCommand><uintptr_t>commands["vkGetFenceStatus"]
        engine.wait_for_fences = <WaitForFences><uintptr_t>commands["vkWaitForFences"]
        engine.queue_submit = <QueueSubmit><uintptr_t>commands["vkQueueSubmit"]
        engine.queue_submit2 = <QueueSubmit><uintptr_t>commands["vkQueueSubmit2"]
        engine.create_command_pool = <CreateCommand><uintptr_t>commands["vkCreateCommandPool"]
        engine.allocate_command_buffers = (
            <AllocateCommand><uintptr_t>commands["vkAllocateCommandBuffers"]
        )
        engine.reset_command_pool = <ResetCommandPool><uintptr_t>commands["vkResetCommandPool"]
        engine.begin_command_buffer = <InfoCommand><uintptr_t>commands["vkBeginCommandBuffer"]
        engine.end_command_buffer = <EndCommandBuffer><uintptr_t>commands["vkEndCommandBuffer"]
        engine.map_memory = <MapMemory><uintptr_t>commands["vkMapMemory"]
        engine.unmap_memory = <UnmapMemory><uintptr_t>commands["vkUnmapMemory"]
        return 0

    def __dealloc__(self):
        if self.engine != NULL:
            engine_free(self.engine)

    def start(self):
        """Start the first waiter now, so that a lack of threads is an error and not a stall."""
        cdef int error = engine_start(self.engine)
        if error:
            raise OSError(error, f"cannot start a waiter thread: {os.strerror(error)}")

    # Its state

    @property
    def closed(self):
        return self.engine.phase == CLOSED

    @property
    def closing(self):
        return self.engine.phase == CLOSING

    @property
    def forked(self):
        return self.engine.forked

    @property
    def lost(self):
        return engine_status(self.engine).lost

    @property
    def outstanding(self):
        return engine_status(self.engine).outstanding

    @property
    def destroyed(self):
        return engine_status(self.engine).destroyed

    @property
    def pending_bytes(self):
        return engine_status(self.engine).pending_bytes

    @property
    def reserved_bytes(self):
        return engine_status(self.engine).reserved_bytes

    @property
    def byte_cap(self):
        return self.engine.byte_cap

    @property
    def wait_count(self):
        return engine_status(self.engine).wait_count

    @property
    def wanted(self):
        return engine_status(self.engine).wanted

    @property
    def busy(self):
        return engine_status(self.engine).busy

    @property
    def inside(self):
        return engine_status(self.engine).inside

    @property
    def has_direct_submit_points(self):
        return engine_status(self.engine).has_direct_submit_points

    @property
    def failures(self):
        return engine_status(self.engine).failures

    @property
    def scans_begun(self):
        return engine_status(self.engine).scans_begun

    @property
    def failing(self):
        return engine_is_failing(self.engine)

    def failure(self):
        """The last failed driver call, as an error."""
        cdef Status status = engine_status(self.engine)
        cdef int32_t result = status.last_failure
        cdef const char* command = status.last_failed_command
        if result == VK_ERROR_DEVICE_LOST:
            return DeviceLostError(
                f"the device is lost, as {command.decode()} showed; close the reclaimer, "
                "then destroy the device"
            )
        if result == NONSENSE_COUNTER:
            return driver_error(command.decode(), None, "it proves nothing, so nothing went early")
        return driver_error(command.decode(), result, "nothing went early, and you can try again")

    def closed_error(self):
        if self.engine.forked:
            return ClosedError("this reclaimer belongs to the parent of a forked process")
        return ClosedError("the reclaimer is closed, so this call did nothing")

    def check_working(self):
        if self.closed:
            raise self.closed_error()
        if self.lost:
            raise self.failure()

    def confirm_progress(self):
        """Raise if the work that has been seen complete may have lost the device instead."""
        cdef bint is_confirmed
        with nogil:
            is_confirmed = engine_confirm_all(self.engine)
        if not is_confirmed:
            raise self.failure()

    def take_callback_errors(self):
        cdef list errors = []
        if not self.callback_errors:
            return None
        try:
            while True:  # One at a time, since other threads add and take too.
                errors.append(self.callback_errors.pop())
        except IndexError:
            return ExceptionGroup("deferred callbacks failed", errors[::-1]) if errors else None

    def raise_callback_errors(self):
        group = self.take_callback_errors()
        if group is not None:
            raise group

    cdef int begin_call(self) except -1:
        """Raises if the device may not be called. Otherwise `engine_end_call` must follow."""
        if not engine_begin_call(self.engine):
            raise self.failure() if self.lost and not self.closed else self.closed_error()
        return 0

    def note_loss(self):
        """Record that the device is lost, as a Vulkan call that the program made itself showed."""
        if engine_begin_call(self.engine):
            engine_end_call(self.engine, VK_ERROR_DEVICE_LOST, "a call of the program's")

    def notify(self, int topic):
        engine_notify(self.engine, topic)

    def look_for_stalls_in(self, double seconds):
        """Without waiter threads, have the first `collect` after this time check for stalls."""
        engine_plan_stall_check(self.engine, clock_ns() + <uint64_t>(seconds * 1e9))

    def warn_of_unrecorded_use(self, warn):
        """Call `warn(resource)` if an object is being kept for that. Returns whether one was."""
        cdef Tracked* tracked = engine_begin_warning(self.engine)
        if tracked == NULL:
            return False
        try:
            warn(<object>tracked.ref.target)
        finally:
            engine_end_warning(self.engine)
        return True

    def poll(self):
        with nogil:
            engine_poll(self.engine)

    def wait_for_driver_calls(self):
        """Wait briefly for other threads to return from calls on counters that nothing needs."""
        with nogil:
            engine_wait_for_driver_calls(self.engine)

    cpdef Py_ssize_t drop_references(self, Py_ssize_t most) except -1:
        """Drop up to `most` of the references that the engine is done with. Finalizers may run."""
        cdef Py_ssize_t count = 0
        cdef PyObject* unused
        cdef bint more
        while count < most:
            unused = engine_take_released(self.engine, &more)
            if not more:
                break
            count += 1
            if unused == NULL:
                continue
            target = <object>unused
            Py_DECREF(target)
            if self.last_allocator == unused:
                self.last_allocator = NULL
            elif isinstance(target, ResourceBase):
                (<ResourceBase>target).drop_parts()
        return count

    # Objects

    def track(self, handle, kind, allocator, pool, holds, size, name, owner):
        return track(self, handle, kind, allocator, pool, holds, size, name, owner, False, False)

    def find(self, handle):
        """The live resource for a handle, or None. Raises if the handle is retired."""
        cdef Handle value
        read_handle(handle, &value)
        return find_tracked(self, value, "destroyed again")

    def lane(self, Source source, handle, str name, bint is_new=False):
        cdef int kind = kinds.fence if source == FENCE else kinds.semaphore
        cdef uint64_t value = 0
        if source != HOST:
            value = handle_of_kind(self, handle, kind, "watched").value
        return lane_for(self, source, Handle(value=value, kind=kind), name, is_new)

    def lanes(self):
        cdef Vector found = Vector(items=NULL, count=0, capacity=0, overflowed=False)
        engine_lanes(self.engine, &found)
        return take_objects(&found)

    def open_recordings(self):
        """The frames, blocks and other recordings whose points are still to come, oldest first."""
        cdef Vector found = Vector(items=NULL, count=0, capacity=0, overflowed=False)
        engine_open_recordings(self.engine, &found)
        return take_objects(&found)

    def waits(self, double stuck_for=0):
        """The user's waits, oldest first; or those that have seen no progress for that long."""
        cdef Vector found = Vector(items=NULL, count=0, capacity=0, overflowed=False)
        engine_waits(self.engine, seconds_ago(stuck_for) if stuck_for else NEVER, &found)
        return take_objects(&found)

    def is_creating(self, bint on_this_thread):
        return engine_is_creating(self.engine, on_this_thread)

    def pool(self, source):
        if self.closed:
            raise self.closed_error()
        return pool_for(self, source, ANY_KIND)

    def forget_sets(self, PoolRef pool not None):
        engine_forget_sets(self.engine, &pool.pool)

    def due_pools(self):
        cdef Vector found = Vector(items=NULL, count=0, capacity=0, overflowed=False)
        engine_due_pools(self.engine, &found)
        return take_objects(&found)

    # Vulkan calls

    def create_semaphore(self, str name):
        """A timeline semaphore of our own, as a Resource."""
        cdef SemaphoreTypeCreateInfo timeline = SemaphoreTypeCreateInfo(
            type=SEMAPHORE_TYPE_CREATE_INFO, next=NULL, is_timeline=True, initial_value=0
        )
        cdef SemaphoreCreateInfo info = SemaphoreCreateInfo(
            type=SEMAPHORE_CREATE_INFO, next=&timeline, flags=0
        )
        cdef Engine* engine = self.engine
        cdef uint64_t semaphore = 0
        cdef int32_t result
        self.begin_call()
        with nogil:
            result = engine.create_semaphore(engine.device, &info, NULL, &semaphore)
            engine_end_call(engine, result, "vkCreateSemaphore")
        if result != VK_SUCCESS:
            raise driver_error("vkCreateSemaphore", result, "no timeline was made")
        return track(self, semaphore, Kind.SEMAPHORE, None, None, (), 0, name, None, True)

    def set_name(self, ResourceBase resource not None, bytes name not None):
        """Name a live object for debuggers. A failure costs only the name."""
        cdef ObjectNameInfo info = ObjectNameInfo(
            type=OBJECT_NAME_INFO, next=NULL, object_type=resource.kind,
            handle=resource.tracked.record.handle, name=name,
        )
        cdef Engine* engine = self.engine
        cdef int32_t result
        if engine.set_name != NULL and engine_begin_call(engine):
            with nogil:
                result = engine.set_name(engine.device, &info)
                engine_end_call(engine, result, "vkSetDebugUtilsObjectNameEXT")

    # Closing

    def begin_closing(self, bint force, size_t late_allowance):
        engine_begin_closing(self.engine, force, late_allowance)

    def live_resources(self, bint only_unused=False):
        cdef Vector found = Vector(items=NULL, count=0, capacity=0, overflowed=False)
        engine_live_objects(self.engine, only_unused, &found)
        return take_objects(&found)

    def viewed_resources(self):
        cdef Vector found = Vector(items=NULL, count=0, capacity=0, overflowed=False)
        engine_viewed_objects(self.engine, &found)
        return take_objects(&found)

    def retire_at_close(self, list resources not None):
        cdef RetirementRef request = RetirementRef(self, resources)
        cdef ResourceBase keeper = keeper_new(self)
        if not engine_retire_at_close(self.engine, &request.retirement, keeper.tracked):
            raise MemoryError

    def stop_waiters(self):
        cdef bint quiet
        with nogil:
            quiet = engine_stop_waiters(self.engine)
        return quiet

    def seal(self, bint only_if_empty):
        return engine_seal(self.engine, only_if_empty)
