/* Read by the C compiler and by cffi, so it holds declarations only. Times are nanoseconds. */

typedef struct {
    uintptr_t look_up; /* The real vkGetDeviceProcAddr. */
    char command[64];  /* The destroy command to time, */
    uintptr_t destroy; /* and its real address. */
    int withhold;      /* If set, the timed command destroys nothing. */
    int notify_pipe;   /* A pipe that gets a byte after each timed destroy. */
    /* When the signal was sent, and when the timed destroy began and returned. */
    uint64_t signalled, entered, left;
} Shim;

/* One job for the signaller or the waiter, sent through a pipe. */
typedef struct {
    uintptr_t command, device; /* With no command, the signaller only writes to notify_pipe. */
    uint64_t semaphore, value;
    long delay;
    uintptr_t destroy;
    const uint64_t *handles;
    size_t count;
    size_t *destroyed;
} Order;

extern Shim shim;

uint64_t now(void);
void trim_heap(void);
int32_t create_all(uintptr_t create, uintptr_t device, uintptr_t info, uint64_t *out, size_t count);
void destroy_all(uintptr_t destroy, uintptr_t device, const uint64_t *handles, size_t count);
int32_t wait_for(uintptr_t wait, uintptr_t device, uint64_t semaphore, uint64_t value);
uintptr_t get_device_proc_addr(uintptr_t device, const char *name);
void run_signaller(int pipe);
void run_waiter(int pipe);
