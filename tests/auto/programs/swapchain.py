"""A swapchain loop that resizes. With `careless`, it never waits for the device to be idle."""

import sys

from tutorial import FOREVER, App
from vulkan import (
    VK_COMPOSITE_ALPHA_OPAQUE_BIT_KHR,
    VK_IMAGE_LAYOUT_PRESENT_SRC_KHR,
    VK_IMAGE_USAGE_COLOR_ATTACHMENT_BIT,
    VK_PIPELINE_STAGE_ALL_COMMANDS_BIT,
    VK_PRESENT_MODE_FIFO_KHR,
    VkExtent2D,
    VkHeadlessSurfaceCreateInfoEXT,
    VkPresentInfoKHR,
    VkSubmitInfo,
    VkSwapchainCreateInfoKHR,
)


class Window:
    def __init__(self, app, surface=None):
        self.app, self.vk, self.surface = app, app.vk, surface
        if surface is None:
            create = app.instance_function("vkCreateHeadlessSurfaceEXT")
            self.surface = create(app.instance, VkHeadlessSurfaceCreateInfoEXT(), None)
        formats = app.instance_function("vkGetPhysicalDeviceSurfaceFormatsKHR")
        self.format = formats(app.physical, self.surface)[0].format
        self.render_pass = app.render_pass(self.format, VK_IMAGE_LAYOUT_PRESENT_SRC_KHR)

    def swapchain_info(self, side, old=None):
        app = self.app
        capabilities = app.instance_function("vkGetPhysicalDeviceSurfaceCapabilitiesKHR")
        return VkSwapchainCreateInfoKHR(
            surface=self.surface,
            minImageCount=capabilities(app.physical, self.surface).minImageCount,
            imageFormat=self.format,
            imageExtent=VkExtent2D(side, side),
            imageArrayLayers=1,
            imageUsage=VK_IMAGE_USAGE_COLOR_ATTACHMENT_BIT,
            preTransform=1,
            compositeAlpha=VK_COMPOSITE_ALPHA_OPAQUE_BIT_KHR,
            presentMode=VK_PRESENT_MODE_FIFO_KHR,
            oldSwapchain=old,
        )

    def create_swapchain(self, side, old=None):
        app, info = self.app, self.swapchain_info(side, old)
        self.swapchain = app.instance_function("vkCreateSwapchainKHR")(app.device, info, None)
        images = app.device_function("vkGetSwapchainImagesKHR")(app.device, self.swapchain)
        self.targets = [app.framebuffer(self.render_pass, i, self.format, side) for i in images]
        self.pool = app.command_pool()
        self.side = side

    def acquire(self):
        app = self.app
        acquired = app.semaphore()
        acquire = app.device_function("vkAcquireNextImageKHR")
        return acquire(app.device, self.swapchain, FOREVER, acquired, None), acquired

    def draw(self, index, acquired):
        app = self.app
        rendered, commands = app.semaphore(), app.begin(self.pool)
        app.clear(commands, self.render_pass, self.targets[index][0], self.side)
        self.vk.vkEndCommandBuffer(commands)
        info = VkSubmitInfo(
            pWaitSemaphores=[acquired],
            pWaitDstStageMask=[VK_PIPELINE_STAGE_ALL_COMMANDS_BIT],
            pCommandBuffers=[commands],
            pSignalSemaphores=[rendered],
        )
        self.vk.vkQueueSubmit(app.queue, 1, info, None)
        return rendered

    def frame(self):
        """Draw and present, and return the image's index and the two semaphores."""
        index, acquired = self.acquire()
        rendered = self.draw(index, acquired)
        info = VkPresentInfoKHR(
            pWaitSemaphores=[rendered], pSwapchains=[self.swapchain], pImageIndices=[index]
        )
        self.app.device_function("vkQueuePresentKHR")(self.app.queue, info)
        return index, acquired, rendered

    def destroy_targets(self):
        for framebuffer, view in self.targets:
            self.vk.vkDestroyFramebuffer(self.app.device, framebuffer, None)
            self.vk.vkDestroyImageView(self.app.device, view, None)
        self.vk.vkDestroyCommandPool(self.app.device, self.pool, None)

    def destroy_swapchain(self, swapchain):
        self.app.instance_function("vkDestroySwapchainKHR")(self.app.device, swapchain, None)

    def destroy_surface(self):
        self.vk.vkDestroyRenderPass(self.app.device, self.render_pass, None)
        self.app.instance_function("vkDestroySurfaceKHR")(self.app.instance, self.surface, None)


PRESENTING = {
    "extensions": ["VK_KHR_swapchain"],
    "instance_extensions": ["VK_KHR_surface", "VK_EXT_headless_surface"],
}


def main(careless):
    app = App(**PRESENTING)
    window = Window(app)
    window.create_swapchain(16)
    for resize in range(6):
        for _ in range(7):
            _, *semaphores = window.frame()
            if not careless:
                app.vk.vkDeviceWaitIdle(app.device)
            for semaphore in semaphores:
                app.vk.vkDestroySemaphore(app.device, semaphore, None)
        print(window.side, len(window.targets))
        window.destroy_targets()
        old = window.swapchain
        if resize % 2:
            window.create_swapchain(window.side + 8, old)
            window.destroy_swapchain(old)
        else:
            window.destroy_swapchain(old)
            window.create_swapchain(window.side + 8)
    window.destroy_targets()
    window.destroy_swapchain(window.swapchain)
    window.destroy_surface()
    app.close()


if __name__ == "__main__":
    main("careless" in sys.argv)
