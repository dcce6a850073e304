"""A reclaimer on the validated device, with every call watched, in both `background` modes."""

import contextlib

import pytest

from rig import Rig


@pytest.fixture(params=[True, False], ids=["background", "foreground"])
def background(request):
    return request.param


@pytest.fixture
def make_rig(gpu, spy):
    with contextlib.ExitStack() as cleanup:

        def make(gpu=gpu, **settings):
            rig = Rig(gpu, spy, **settings)
            cleanup.callback(rig.finish)
            return rig

        yield make


@pytest.fixture
def rig(make_rig, background):
    return make_rig(background=background)
