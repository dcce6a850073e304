"""What the tests of `skip_idle_waits` do again and again, with a `GatedApp`."""

import concurrent.futures
import contextlib

from reclaim import auto as vk

LOST, OUT_OF_HOST_MEMORY, OUT_OF_DEVICE_MEMORY = -4, -1, -2


def skip_a_wait(app):
    """Skip a wait for work that fills a buffer. Returns that and its memory."""
    buffer, memory = app.buffer()
    before = app.real_waits
    app.run(app.filling(buffer))
    assert app.real_waits == before
    return buffer, memory


def upload(app):
    staging, (target, memory) = app.buffer([1, 2, 3, 4]), app.buffer()
    commands = app.run(lambda commands: app.copy(commands, staging[0], target))
    vk.vkFreeCommandBuffers(app.device, app.pool, 1, [commands])
    app.destroy_buffer(*staging)
    return memory


@contextlib.contextmanager
def flushing(app):
    before = app.real_waits
    yield
    assert app.real_waits == before + 1


def in_thread(function):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result(20)
