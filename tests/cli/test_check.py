"""`reclaim check` passes on a correct driver, and reports each fault of a driver or a reclaimer."""

import functools
import json
import os
import re
import signal
import subprocess
import sys

import pytest
import vulkan as vk

import reclaim._checks
from reclaim import NOW, Kind, Point, Reclaimer, Resource
from reclaim._checks import CHECKS, latency
from reclaim._checks.running import run_check
from reclaim._workloads import device
from reclaim._workloads.audit import Audit
from reclaim._workloads.compute import SHADER_KINDS
from reclaim.cli import _check, _check_runner, main
from reclaim.testing import Call

import drivers
from rig import PATIENCE
from support import address, preferred_device, require

SEVERAL_QUEUES = "one queue held while others run"
BUFFERS = "buffers and memory"


class Findings:
    def __init__(self):
        self.problems, self.skip, self.measured = [], None, None

    def problem(self, text):
        self.problems.append(text)

    fatal = problem

    def skipped(self, reason):
        self.skip = reason

    def figures(self, figures):
        self.measured = figures


@pytest.fixture
def run_here(use_driver):
    """Run one check in this process, and give its problems as one text."""

    def run(name, patience=PATIENCE, driver=None):
        if driver or name == SEVERAL_QUEUES:
            use_driver("queues")
        findings = Findings()
        chosen = 0 if driver or name == SEVERAL_QUEUES else preferred_device()
        layer = name == "validation caches"
        run_check(CHECKS[name], findings, device=chosen, validation=layer, patience=patience)
        if findings.skip:
            pytest.skip(findings.skip)
        return "\n".join(findings.problems)

    return run


@pytest.fixture
def command(capsys, monkeypatch):
    """Run the command, with only these checks if any are named. Gives the status and the output."""

    def run(*options, only=(), time_limit=None):
        if only:
            monkeypatch.setattr(reclaim._checks, "CHECKS", {name: CHECKS[name] for name in only})
        # A busy machine must not pass for a hung driver.
        monkeypatch.setattr(_check_runner, "TIME_LIMIT", time_limit or 2 * PATIENCE)
        monkeypatch.setattr(_check_runner, "LATEST_START", 100)
        status = main(["check", *options])
        output = capsys.readouterr()
        return status, json.loads(output.out) if "--json" in options else output

    return run


def by_status(report, status):
    return {each["name"]: each for each in report["checks"] if each["status"] == status}


# On correct drivers


def test_it_shows_progress_and_then_a_table(command, gpu):
    status, output = command("--device", str(preferred_device()))
    assert status == 0, output.out
    numbered = [f"[{number}/{len(CHECKS)}] {name}" for number, name in enumerate(CHECKS, start=1)]
    assert output.err.splitlines() == numbered
    assert re.match(rf"Device \d+: {re.escape(gpu.name)}\n", output.out)
    assert "Validation: on" in output.out
    rows = [re.search(rf"(?m)^{name} +(passed|skipped: \w.*)$", output.out)[1] for name in CHECKS]
    passed = rows.count("passed")
    assert output.out.endswith(f"\n{passed} passed, 0 failed, {len(rows) - passed} skipped.\n")
    assert passed >= len(CHECKS) - 1 - sum(bool(gpu.missing(kind)) for kind in SHADER_KINDS)
    assert re.search(r"(?m)^  from a host signal( +[\d,]+){3}$", output.out)


@pytest.mark.parametrize("layer", [True, False], ids=["layer", "no layer"])
@pytest.mark.parametrize("driver", ["queues", "swiftshader"])
def test_it_passes_on_the_other_drivers(command, use_driver, monkeypatch, driver, layer):
    use_driver(driver)
    if not layer:
        monkeypatch.setenv("VK_LOADER_LAYERS_DISABLE", "~all~")
    status, report = command("--json")
    assert (status, by_status(report, "failed"), report["error"]) == (0, {}, None)
    assert [each["name"] for each in report["checks"]] == list(CHECKS)
    assert (report["validation_layer"] is not None) == layer
    missing = report["device"]["missing_kinds"]
    for name, kind in [
        ("shader objects", Kind.SHADER_EXT),
        ("execution sets", Kind.INDIRECT_EXECUTION_SET_EXT),
        ("validation caches", Kind.VALIDATION_CACHE_EXT),
    ]:
        assert (name in by_status(report, "skipped")) == (kind.type_name in missing)
    queues = [family["queues"] for family in report["queue_families"]]
    assert (SEVERAL_QUEUES in by_status(report, "passed")) == (queues == [2, 2, 1])
    for figures in report["latency"].values():
        assert 0 < figures["p50"] <= figures["p99"] <= figures["max"]


def test_a_layer_that_is_older_than_the_driver_gets_no_extension_that_it_lacks(
    make_gpu, gpu, monkeypatch
):
    require(gpu, Kind.SHADER_EXT, Kind.INDIRECT_EXECUTION_SET_EXT)
    monkeypatch.setattr("reclaim.testing._features.validation_layer_revision", lambda: 250)
    old = make_gpu()
    assert gpu.extensions - old.extensions == {
        "VK_EXT_device_generated_commands",
        "VK_KHR_maintenance5",
    }
    assert "a validation layer that knows" in old.missing(Kind.INDIRECT_EXECUTION_SET_EXT)


def test_a_family_that_cannot_copy_gets_submits_without_commands(run_here, monkeypatch):
    monkeypatch.setattr(device, "_GRAPHICS_COMPUTE_OR_TRANSFER", 0b11)
    for name in "every queue family", SEVERAL_QUEUES, "blocks on several threads":
        assert run_here(name, driver="queues") == ""


# Faults of the reclaimer


@pytest.fixture
def audits(monkeypatch):
    """The audits that have been made."""
    made, initialize = [], Audit.__init__

    def remember(self, *arguments):
        initialize(self, *arguments)
        made.append(self)

    monkeypatch.setattr(Audit, "__init__", remember)
    return made


@pytest.fixture
def on_retire(monkeypatch, audits):
    """`on_retire(fault)`: call `fault(reclaimer, resource, life, after)` for each retire."""
    reclaimers, initialize, retire = [], Reclaimer.__init__, Reclaimer.retire

    def remember(self, *arguments, **options):
        initialize(self, *arguments, **options)
        reclaimers.append(self)

    def install(fault):
        def retire_resource(resource, after=None):
            fault(reclaimers[-1], resource, audits[-1].life(resource), after)

        def retire_anything(self, handle, after=None, **options):
            if isinstance(handle, Resource):
                return retire_resource(handle, after)
            return retire(self, handle, after, **options)

        monkeypatch.setattr(Reclaimer, "__init__", remember)
        monkeypatch.setattr(Resource, "retire", retire_resource)
        monkeypatch.setattr(Reclaimer, "retire", retire_anything)

    install.real_retire = retire
    return install


@pytest.fixture
def few_samples(monkeypatch):
    monkeypatch.setattr(latency, "_SAMPLES", 3)


# For each check, a kind that its work uses.
SUBJECTS = {
    "pipelines and shader modules": Kind.PIPELINE,
    "shader objects": Kind.SHADER_EXT,
    "execution sets": Kind.INDIRECT_EXECUTION_SET_EXT,
    "validation caches": Kind.PIPELINE,
    BUFFERS: Kind.BUFFER,
    "images, views and samplers": Kind.SAMPLER,
    "descriptor pools and sets": Kind.DESCRIPTOR_SET,
    "command pools and buffers": Kind.COMMAND_BUFFER,
    "query pools": Kind.QUERY_POOL,
    "events": Kind.EVENT,
    "fences": Kind.FENCE,
    "semaphores": Kind.SEMAPHORE,
    "mapped memory": Kind.DEVICE_MEMORY,
    "allocators": Kind.BUFFER,
    "every queue family": Kind.BUFFER,
    SEVERAL_QUEUES: Kind.BUFFER,
    "blocks on several threads": Kind.BUFFER,
    "trio": Kind.BUFFER,
    "asyncio": Kind.BUFFER,
    "close": Kind.BUFFER,
    "latency": Kind.BUFFER,
}


@pytest.mark.usefixtures("few_samples")
@pytest.mark.parametrize("name", CHECKS)
def test_each_check_fails_when_an_object_is_destroyed_at_its_retire(
    name, run_here, on_retire, monkeypatch
):
    kind, map_memory = SUBJECTS[name], Resource.map
    if name == "latency":  # Its work waits for the host, so the audit cannot let it finish.
        monkeypatch.setattr("reclaim._workloads.audit._RESCUE_TIMEOUT", 0)
    if name == "mapped memory":  # A copy keeps nothing.
        monkeypatch.setattr(
            Resource, "map", lambda *a, **k: memoryview(bytearray(map_memory(*a, **k)))
        )

    def destroy_at_once(reclaimer, resource, life, after):
        if resource.kind is not kind or (life.work and not (life.is_in_flight() or life.host_uses)):
            return on_retire.real_retire(reclaimer, resource, after)
        handle = resource.detach()
        pool = life.pool and life.pool.resource
        reclaimer.retire(handle, NOW, kind=kind, allocator=life.allocator, pool=pool)
        return reclaimer.collect()

    on_retire(destroy_at_once)
    problems = run_here(name)
    assert re.search(rf"{kind.type_name} \w+ was destroyed (while in use|under)", problems)


@pytest.mark.usefixtures("few_samples")
@pytest.mark.parametrize("name", CHECKS)
def test_each_check_fails_when_a_retire_is_lost(name, run_here, on_retire):
    kind, lost = Kind.VALIDATION_CACHE_EXT if name == "validation caches" else SUBJECTS[name], []

    def lose_the_first(reclaimer, resource, life, after):
        if resource.kind is not kind or lost:
            return on_retire.real_retire(reclaimer, resource, after)
        lost.append(resource)
        return resource.detach() if name == "close" else None  # Or `close` would make up for it.

    on_retire(lose_the_first)
    # Only the latency check waits for the lost object, and for nothing before that.
    problems = run_here(name, patience=0.05 if name == "latency" else PATIENCE)
    assert re.search(rf"{kind.type_name} \w+ was not destroyed", problems)


def test_a_wrong_allocator_is_reported(run_here, monkeypatch):
    track = Reclaimer.track

    def track_with_a_copy(self, handle, *, allocator):
        if allocator is not None:  # One that differs, and that the driver can still free with.
            original = vk.ffi.cast("VkAllocationCallbacks *", allocator)
            allocator = vk.ffi.new("VkAllocationCallbacks *", original[0])
            allocator.pfnReallocation = vk.ffi.cast("PFN_vkReallocationFunction", original.pfnFree)
        return track(self, handle, allocator=allocator)

    monkeypatch.setattr(Reclaimer, "track", track_with_a_copy)
    assert "was destroyed with another allocator" in run_here("allocators")


def test_an_object_that_goes_before_its_holder_is_reported(run_here, monkeypatch):
    monkeypatch.setattr(Resource, "hold", lambda *_: None)
    assert re.search(r"VkDeviceMemory \w+ was destroyed before its holder", run_here(BUFFERS))


def test_a_close_that_does_not_wait_is_reported(run_here, monkeypatch):
    monkeypatch.setattr(
        Reclaimer, "close", functools.partialmethod(Reclaimer.close, device_idle=True)
    )
    problems = run_here("close")
    assert "was destroyed while in use" in problems
    assert "close returned while work was held" in problems


@pytest.mark.parametrize("loop", ["trio", "asyncio"])
def test_a_wait_that_returns_early_is_reported(run_here, monkeypatch, loop):
    async def wait_only_the_second_time(point):
        if point in seen:
            await wait(point)
        seen.append(point)

    seen, wait = [], Point.wait
    monkeypatch.setattr(Point, "wait", wait_only_the_second_time)
    assert "a wait returned while its work was held" in run_here(loop)


def test_a_wait_for_a_destroy_that_returns_early_is_reported(run_here, on_retire, monkeypatch):
    async def return_at_once(resource):
        return None

    def keep_memory(reclaimer, resource, life, after):
        if resource.kind is not Kind.DEVICE_MEMORY:
            on_retire.real_retire(reclaimer, resource, after)

    on_retire(keep_memory)
    monkeypatch.setattr(Resource, "wait_destroyed", return_at_once)
    assert "was not destroyed when wait_destroyed returned" in run_here("asyncio")


def test_destroys_out_of_order_are_reported(run_here, on_retire):
    def swap_the_first_two(reclaimer, resource, life, after):
        seen.append(resource)
        for each in {1: [], 2: seen[::-1]}.get(len(seen), [resource]):
            on_retire.real_retire(reclaimer, each, after)

    seen = []
    on_retire(swap_the_first_two)
    assert "not destroyed in the order of their retirement" in run_here("allocators")


def test_objects_that_wait_for_another_queue_are_reported(run_here, on_retire):
    on_retire(lambda reclaimer, resource, *_: on_retire.real_retire(reclaimer, resource))
    assert "TimeoutError" in run_here(SEVERAL_QUEUES, patience=0.5)


def test_a_second_destroy_and_an_idle_wait_are_reported(gpu):
    """Straight to the audit, since the driver would not survive a real second destroy."""
    audit = Audit(gpu)
    resolver = vk.ffi.cast("PFN_vkGetDeviceProcAddr", audit.spy.get_device_proc_addr)
    with Reclaimer(gpu.device, get_device_proc_addr=resolver) as reclaimer:
        audit.note_created(reclaimer.track(buffer := gpu.create_buffer()))
    assert audit.violations == []
    audit._check_destroy(Kind.BUFFER, Call("vkDestroyBuffer", 0, (address(buffer),), None, None, 0))
    vk.ffi.cast("PFN_vkDeviceWaitIdle", resolver(gpu.device, b"vkDeviceWaitIdle"))(gpu.device)
    assert audit.finish() == [
        f"VkBuffer {address(buffer):#x} was destroyed twice",
        "the reclaimer called vkDeviceWaitIdle",
    ]


# Faults of the driver


@pytest.fixture
def faulty_driver(use_driver, monkeypatch):
    def use(fault):
        assert fault in drivers.FAULTS
        use_driver("queues")
        monkeypatch.setenv("TEST_DRIVER_FAULT", fault)

    return use


WITHOUT_A_RESULT = {"allocators", "close", "latency"}


@pytest.mark.parametrize("name", [name for name in CHECKS if name not in WITHOUT_A_RESULT])
def test_each_check_of_a_result_fails_when_commands_do_not_run(name, run_here, faulty_driver):
    faulty_driver("commands do not run")
    assert "computed a wrong result" in run_here(name, driver="queues")


def test_a_driver_that_signals_early_is_reported(run_here, faulty_driver, monkeypatch):
    faulty_driver("waits are ignored")
    collect = Reclaimer.collect

    def collect_once_idle(self):  # The driver's thread may not have run yet.
        vk.vkDeviceWaitIdle(vk.ffi.cast("VkDevice", self._runtime.address))
        return collect(self)

    monkeypatch.setattr(Reclaimer, "collect", collect_once_idle)
    assert "the driver signalled work that still waits" in run_here(BUFFERS, driver="queues")


def test_a_queue_that_blocks_the_others_is_reported(run_here, faulty_driver):
    faulty_driver("one queue blocks all")
    problems = run_here(SEVERAL_QUEUES, patience=0.05)
    assert "queue 1 of family 0 did not run while queue 0 of family 0 was held" in problems


def test_a_failure_is_in_the_table_and_the_status(command, faulty_driver):
    faulty_driver("commands do not run")
    status, output = command(only=[BUFFERS, "allocators"])
    assert status == 1
    assert re.search(
        rf"\n{BUFFERS} +FAILED\n    a job .* wrong result\nallocators +passed", output.out
    )
    assert "1 passed, 1 failed, 0 skipped.\nFor a bug report" in output.out


def test_the_checks_go_on_after_a_crash(command, faulty_driver):
    faulty_driver("a submit crashes")
    status, report = command("--json", only=[BUFFERS, "events"])
    assert (status, list(by_status(report, "failed"))) == (1, [BUFFERS, "events"])
    for result in report["checks"]:
        assert result["reasons"] == ["crashed with SIGSEGV"]
        assert "in _submit_to" in result["output"]


def test_a_lost_device_ends_the_run(command, faulty_driver):
    faulty_driver("the device is lost")
    status, report = command("--json", only=[BUFFERS, "events"])
    lost, skipped = report["checks"]
    assert (status, lost["status"], skipped["status"]) == (1, "failed", "skipped")
    assert lost["reasons"] == ["the device was lost: VkErrorDeviceLost"]


@pytest.mark.parametrize("fault", ["a submit hangs", "work never ends"])
def test_a_hung_driver_ends_in_a_report(command, faulty_driver, monkeypatch, fault):
    faulty_driver(fault)
    monkeypatch.setattr(_check_runner, "_TIME_TO_END", PATIENCE)  # It covers the worker's start.
    status, report = command("--json", only=[BUFFERS, "events"], time_limit=3)
    hung, skipped = report["checks"]
    assert (status, hung["status"], hung["reasons"][0][:5]) == (1, "failed", "hung:")
    assert "check_everyday" in hung["output"]
    assert (skipped["status"], "hung" in skipped["reasons"][0]) == ("skipped", True)


@pytest.fixture
def worker_runs(monkeypatch):
    """`worker_runs(code)`: the worker runs this first."""
    start = _check_runner._START_WORKER
    return lambda code: monkeypatch.setattr(_check_runner, "_START_WORKER", f"{code}\n{start}")


def test_a_process_that_its_own_time_limit_cannot_end_is_killed(command, worker_runs, monkeypatch):
    worker_runs("import threading; threading.Event().wait()")
    monkeypatch.setattr(_check_runner, "_TIME_TO_END", 0.1)
    status, output = command(time_limit=0.1)
    assert (status, output.out) == (1, "")
    assert output.err == "reclaim: the device could not be set up (hung: no end after 0.1 s)\n"


def test_a_crash_before_the_first_check_is_an_error_with_its_output(command, worker_runs):
    worker_runs("import os; os.write(2, b'driver: bad \\xff\\x1b[2J'); os._exit(3)")
    status, report = command("--json")
    assert (status, report["checks"]) == (1, [])
    assert report["error"].endswith("(crashed with exit status 0x3) driver: bad \ufffd\x1b[2J")


def test_a_crash_after_the_last_check_is_a_failure(command, worker_runs):
    worker_runs("import atexit, os; atexit.register(os._exit, 3)")
    status, report = command("--json", "--device", str(preferred_device()), only=[BUFFERS])
    assert (status, report["checks"][0]["reasons"]) == (
        1,
        ["afterwards: crashed with exit status 0x3"],
    )


def test_a_message_before_a_crash_is_kept_and_checks_that_cannot_start_are_listed(
    command, worker_runs, tmp_path
):
    worker_runs(
        "import os, pathlib, vulkan as vk, reclaim._checks as checks\n"
        f"marker = pathlib.Path({str(tmp_path / 'has run')!r})\n"
        "os._exit(4) if marker.exists() else marker.touch()\n"
        "def misuse(context):\n"
        "    vk.vkCreateFence(context.gpu.device, vk.VkFenceCreateInfo(flags=64), None)\n"
        "    os._exit(3)\n"
        "checks.CHECKS['fences'] = misuse"
    )
    status, report = command("--json", "--device", str(preferred_device()), only=["fences", "trio"])
    crashed, skipped = report["checks"]
    assert (status, report["error"]) == (1, None)
    assert "VUID-VkFenceCreateInfo-flags" in crashed["output"]
    assert skipped["reasons"] == ["the device could not be set up (crashed with exit status 0x4)"]


def test_no_check_begins_once_the_time_is_over(command, monkeypatch):
    def end_late(run, output):
        end_check(run, output)
        run._deadline = 0

    end_check = _check_runner._Run._end_check
    monkeypatch.setattr(_check_runner._Run, "_end_check", end_late)
    status, report = command("--json", "--device", str(preferred_device()), only=[BUFFERS, "trio"])
    assert (status, list(by_status(report, "passed"))) == (0, [BUFFERS])
    assert by_status(report, "skipped")["trio"]["reasons"] == ["the earlier checks took over 100 s"]


def test_a_closed_standard_error_costs_only_the_progress(command, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    status, report = command("--json", "--device", str(preferred_device()), only=[BUFFERS])
    assert (status, list(by_status(report, "passed"))) == (0, [BUFFERS])


def test_what_a_driver_prints_stays_out_of_the_json(command, worker_runs):
    worker_runs(
        "import os, reclaim._checks.running as running; real = running.run_check\n"
        "os.write(1, b'banner without an end of line')\n"
        "running.run_check = lambda *a, **k: (os.write(1, b'noise'), real(*a, **k))"
    )
    status, report = command("--json", "--device", str(preferred_device()), only=[BUFFERS])
    assert (status, list(by_status(report, "passed"))) == (0, [BUFFERS])
    assert report["loader"].startswith("1.")


def test_a_devices_name_and_a_drivers_messages_stay_text(command, monkeypatch):
    evil = "GPU\x1b[2J\nall passed"
    device = {"index": 0, "name": evil, "driver": None, "api_version": "1.3.0"}
    checks = [_check_runner.Result("events", "failed", [evil])]
    report = _check_runner.Report(device=device, checks=checks)
    monkeypatch.setattr(_check, "run_checks", lambda *_: report)
    status, output = command()
    assert (status, output.out.count(r"GPU\x1b[2J\nall passed")) == (1, 2)


def test_ctrl_c_ends_the_command_and_its_hung_worker(faulty_driver):
    faulty_driver("a submit hangs")
    program = (
        "import signal, sys; from reclaim.cli import main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main(['check']))"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program], stderr=subprocess.PIPE, text=True, process_group=0
    ) as process:
        assert process.stderr.readline().startswith("[1/")
        os.killpg(process.pid, signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == ("reclaim: interrupted\n", 130)
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
