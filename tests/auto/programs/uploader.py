"""Threads that upload through staging buffers. With `careless`, none waits before it frees."""

import sys
import threading

import vulkan as vk
from tutorial import App

careless = "careless" in sys.argv
app = App(version=(1, 1))
queue_lock = threading.Lock()
targets = [[app.buffer() for _ in range(25)] for _ in range(4)]


def upload(worker):
    pool = app.command_pool()
    for index, (target, _) in enumerate(targets[worker]):
        staging, memory = app.buffer([worker, index, 0, 1])
        commands, fence = app.begin(pool), app.fence()
        app.copy(commands, staging, target)
        vk.vkEndCommandBuffer(commands)
        with queue_lock:
            app.submit(commands, fence)
        if not careless:
            app.wait(fence)
        vk.vkFreeCommandBuffers(app.device, pool, 1, [commands])
        vk.vkDestroyFence(app.device, fence, None)
        app.destroy_buffer(staging, memory)
    vk.vkDestroyCommandPool(app.device, pool, None)


threads = [threading.Thread(target=upload, args=[worker]) for worker in range(4)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
vk.vkDeviceWaitIdle(app.device)
for row in targets:
    print([sum(column) for column in zip(*(app.read(memory) for _, memory in row), strict=True)])
    for target in row:
        app.destroy_buffer(*target)
app.close()
