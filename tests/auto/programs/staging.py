"""A tutorial's uploader: each staging buffer is freed after a vkQueueWaitIdle."""

import vulkan as vk
from tutorial import App

UPLOADS = 200


def upload(app, pool, values):
    staging, (target, memory) = app.buffer(values), app.buffer()
    commands = app.begin(pool)
    app.copy(commands, staging[0], target)
    vk.vkEndCommandBuffer(commands)
    app.submit(commands)
    vk.vkQueueWaitIdle(app.queue)  # the wait
    vk.vkFreeCommandBuffers(app.device, pool, 1, [commands])
    app.destroy_buffer(*staging)
    return target, memory


def main(app, when_uploaded=lambda: None):
    pool = app.command_pool()
    targets = [upload(app, pool, [index, 1, 2, 3]) for index in range(UPLOADS)]
    when_uploaded()
    print([app.read(memory) for _, memory in targets])
    for target in targets:
        app.destroy_buffer(*target)
    vk.vkDestroyCommandPool(app.device, pool, None)


if __name__ == "__main__":
    app = App()
    main(app)
    app.close()
