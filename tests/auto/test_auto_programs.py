"""Programs that know only `vulkan`, run by `python` and by `reclaim run`."""

import pathlib

import pytest

PROGRAMS = pathlib.Path(__file__).with_name("programs")
VALIDATION_FAILURE = 70


@pytest.mark.parametrize("name", ["compute", "uploader", "swapchain"])
def test_a_correct_program_keeps_its_output_and_a_careless_one_gets_it_too(
    name, python, request, layer
):
    if name == "swapchain":
        request.getfixturevalue("headless_surface")
    program = PROGRAMS / f"{name}.py"
    correct = python(program)
    assert correct.returncode == 0, correct.stdout + correct.stderr
    if layer:  # Without it, what the careless one does is undefined.
        careless = python(program, "careless")
        assert (careless.returncode, "VUID-" in careless.stdout) == (VALIDATION_FAILURE, True)

    skipping = python("-W", "error", "-m", "reclaim", "run", "--skip-idle-waits", program)
    assert (skipping.returncode, skipping.stdout) == (0, correct.stdout), skipping.stderr
    for arguments in [], ["careless"]:
        result = python("-W", "error", "-m", "reclaim", "run", program, *arguments)
        assert (result.returncode, result.stdout) == (0, correct.stdout), result.stderr
        assert "reclaim: 0 objects leaked" in result.stderr
        if not arguments and name != "uploader":  # There, other threads' work is in flight.
            assert "reclaim: 0 destroys had to wait" in result.stderr
