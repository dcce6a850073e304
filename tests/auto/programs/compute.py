"""Vulkan 1.0 compute with fences. With `careless`, it destroys before the submit and the wait."""

import sys

import vulkan as vk
from tutorial import App, Kernel

careless = "careless" in sys.argv
app = App()
result, result_memory = app.buffer()
for job in range(6):
    kernel, pool, fence = Kernel(app), app.command_pool(), app.fence()
    work, work_memory = app.buffer([job] * 4)
    commands = app.begin(pool)
    kernel.dispatch(commands, kernel.allocate(work))
    app.copy(commands, work, result)
    vk.vkEndCommandBuffer(commands)
    if careless and job % 2:
        kernel.destroy()
        app.submit(commands, fence)
    else:
        app.submit(commands, fence)
        if not careless:
            app.wait(fence)
        kernel.destroy()
    app.destroy_buffer(work, work_memory)
    vk.vkDestroyCommandPool(app.device, pool, None)
    vk.vkDestroyFence(app.device, fence, None)
    vk.vkQueueWaitIdle(app.queue)
    print(app.read(result_memory))
app.destroy_buffer(result, result_memory)
app.close()
