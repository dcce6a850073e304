"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import needs_numpy

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BESIDE_THE_CODE = [ROOT / "CHANGELOG.md", ROOT / "bench/README.md"]

# What runs the functions that a page only defines.
CALLERS = {
    "README.md": """
from reclaim.testing import HeadlessDevice
with HeadlessDevice() as gpu:
    set_event(gpu.device, gpu.queue)
assert not gpu.messages
""",
    "other-bindings.md": """
import importlib.resources
import volkano
import vulkan
from reclaim.testing import HeadlessDevice
vk = volkano.registry(str(importlib.resources.files("vulkan_object") / "vk.xml"), library=True)
with HeadlessDevice() as gpu:
    device, queue = (int(vulkan.ffi.cast("uintptr_t", each)) for each in (gpu.device, gpu.queue))
    set_event(vk, vk.VkDevice(device), vk.VkQueue(queue))
assert not gpu.messages, gpu.messages
""",
    "frame-loops.md": """
class Window:
    views, drawn_size, sizes = [], None, iter([(32, 32), (0, 0), (32, 32), (48, 32)])
    def framebuffer_size(self):
        return next(self.sizes)
    def swapchain_info(self, width, height):
        return vk.VkSwapchainCreateInfoKHR(
            surface=gpu.surface, minImageCount=4, imageFormat=vk.VK_FORMAT_B8G8R8A8_UNORM,
            imageExtent=vk.VkExtent2D(width, height), imageArrayLayers=1, preTransform=1,
            imageUsage=vk.VK_IMAGE_USAGE_COLOR_ATTACHMENT_BIT, compositeAlpha=1, presentMode=2,
        )
    def view_info(self, image):
        return vk.VkImageViewCreateInfo(
            image=image, viewType=1, format=vk.VK_FORMAT_B8G8R8A8_UNORM, subresourceRange=whole
        )
    def record(self, commands, view):
        change = vk.VkImageMemoryBarrier(
            newLayout=vk.VK_IMAGE_LAYOUT_PRESENT_SRC_KHR, subresourceRange=whole,
            image=swapchain.images[self.views.index(view)],
        )
        vk.vkCmdPipelineBarrier(commands, 0x400, 0x400, 0, 0, None, 0, None, 1, [change])

whole, window = vk.VkImageSubresourceRange(1, 0, 1, 0, 1), Window()
with HeadlessDevice(presentation=True) as gpu, reclaim.Reclaimer(gpu.device) as reclaimer:
    queue = reclaimer.queue(gpu.queue, family=gpu.queue_family)
    if gpu.surface is not None:
        with (
            Frames(reclaimer, queue) as frames,
            Swapchain(frames, gpu.device, gpu.queue, present_fences=has_fences) as swapchain,
        ):
            for _ in range(4):
                show(frames, swapchain, window)
        assert window.drawn_size == (48, 32)
assert not gpu.messages, gpu.messages
""",
}


def blocks(page, language):
    return re.findall(rf"(?sm)^```{language}\n(.*?)^```$", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def run_examples(page, folder):
    """A page's blocks continue each other, so they are one program."""
    program = folder / "example.py"
    program.write_text("\n".join([*blocks(page, "python"), CALLERS.get(page.name, "")]), "utf-8")
    command = [sys.executable, "-W", "error", program]
    if page.name == "testing.md":
        command[3:3] = ["-m", "pytest", "-p", "no:cacheprovider", "-p", "no:asyncio"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)


def with_marks(page):
    marks = [needs_numpy] if "import numpy" in page.read_text("utf-8") else []
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [with_marks(page) for page in PAGES if blocks(page, "python")])
def test_the_examples_of_a_page_run_without_a_complaint(page, tmp_path):
    result = run_examples(page, tmp_path)
    assert result.returncode == 0, result.stderr
    # The page on faults shows one, which is logged.
    complaints = [line for line in result.stderr.splitlines() if "reclaim.left_behind" not in line]
    assert not complaints
    if page.name == "README.md":
        assert result.stdout == "destroyed: True\n"


def test_the_explanation_shown_is_the_one_printed(tmp_path):
    def without_figures(text):
        return re.sub(r"0x\w+|for \S+ s", "", text)

    page = ROOT / "docs/diagnosing.md"
    printed = run_examples(page, tmp_path).stdout
    assert without_figures(blocks(page, "text")[0]) in without_figures(printed)


@pytest.mark.parametrize("page", PAGES + BESIDE_THE_CODE, ids=lambda p: str(p.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https://)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_pages_on_the_source_name_only_files_that_exist():
    pages = [page for page in PAGES if page.name in ("architecture.md", "source.md")]
    text = "".join(page.read_text("utf-8") for page in pages)
    names = re.findall(r"`([\w/]+\.(?:py|pyx|pxi))`", text)
    assert names
    assert [name for name in names if not any((ROOT / "reclaim").rglob(name))] == []
