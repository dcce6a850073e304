"""Config checks its values, and reads files as people and their editors write them."""

import codecs
import dataclasses
import math
import re
import tomllib
from pathlib import Path

import pytest

from reclaim import Config

from support import needs_dev_zero

ROOT = Path(__file__).parent.parent
NAMES = [field.name for field in dataclasses.fields(Config)]
FLAGS = ["background", "thread_safe_allocators", "abandon_on_device_lost", "debug", "assume_in_use"]
SECONDS = {
    "poll_interval": (1e-5, 60),
    "shutdown_timeout": (0, 86_400),
    "stall_after": (0.001, 86_400),
}
COUNTS = {
    "max_pending_bytes": (1, 2**63 - 1),
    "max_waiters": (0, 1024),
    "trace_events": (0, 10_000_000),
}
SAMPLE = "# Größe\nmax_waiters = 3\nstall_after = 2\n"


@pytest.fixture
def load(tmp_path):
    def load(contents):
        path = tmp_path / "settings.toml"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return Config.load(path)

    return load


def test_the_tables_here_cover_every_setting():
    assert sorted([*FLAGS, *SECONDS, *COUNTS]) == sorted(NAMES)


def test_a_config_is_frozen_and_takes_keywords_only():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Config().debug = True
    with pytest.raises(TypeError, match="positional"):
        Config(False)


def test_a_changed_copy_is_checked_too():
    with pytest.raises(ValueError, match="max_waiters"):
        dataclasses.replace(Config(), max_waiters=-1)


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, value) for name in FLAGS for value in (1, "false", None)]
    + [(name, value) for name in SECONDS for value in (True, "1", None)]
    + [(name, value) for name in COUNTS for value in (True, "1", 1.0)]
    + [("max_waiters", None), ("trace_events", None)],
)
def test_a_wrong_type_is_a_type_error(name, value):
    with pytest.raises(TypeError, match=f"{name} must be .*, not .*{value}"):
        Config(**{name: value})


@pytest.mark.parametrize(("name", "limits"), (SECONDS | COUNTS).items())
def test_a_range_includes_its_limits_and_nothing_beyond(name, limits):
    low, high = limits
    assert [getattr(Config(**{name: value}), name) for value in limits] == [low, high]
    beyond = [low - 1, high + 1, 10**5000]
    if name in SECONDS:
        beyond += [math.nextafter(low, -1), math.nan, math.inf]
    for value in beyond:
        with pytest.raises(ValueError, match=f"{name} must be .* from {low} to {high}"):
            Config(**{name: value})


def test_numbers_are_stored_as_plain_floats_and_ints():
    class Four:
        def __index__(self):
            return 4

    config = Config(stall_after=2, max_waiters=Four())
    assert (repr(config.stall_after), repr(config.max_waiters)) == ("2.0", "4")


def test_the_default_file_shows_every_default():
    path = ROOT / "config/default.toml"
    text = path.read_text()
    defaults = dataclasses.asdict(Config())
    assert tomllib.loads(text) == {k: v for k, v in defaults.items() if v is not None}
    assert re.findall(r"^(?:# )?(\w+) = ", text, re.MULTILINE) == NAMES
    assert Config.load(path) == Config()


def test_the_manual_lists_every_setting_with_its_default():
    text = (ROOT / "docs/configuration.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| `(.*?)` \|", text, re.MULTILINE)
    assert rows == [(name, repr(getattr(Config(), name))) for name in NAMES]


@pytest.mark.parametrize("preset", ["frame-loop", "async-compute"])
def test_a_preset_loads_and_caps_pending_bytes(preset):
    assert Config.load(str(ROOT / f"config/{preset}.toml")).max_pending_bytes >= 2**28


def test_the_default_file_of_the_first_release_still_loads():
    """The sample is that release's config/default.toml. Never edit it."""
    path = ROOT / "tests/config-0.1.0.toml"
    written, config = tomllib.loads(path.read_text()), Config.load(path)
    assert len(written) == 9
    assert {name: getattr(config, name) for name in written} == written


def test_an_empty_file_gives_the_defaults(load):
    assert load("") == Config()


@pytest.mark.parametrize(
    "contents",
    [
        pytest.param(SAMPLE.encode(), id="utf-8"),
        pytest.param(SAMPLE.encode("utf-8-sig"), id="utf-8 with a mark"),
        pytest.param(codecs.BOM_UTF16_LE + SAMPLE.encode("utf-16-le"), id="utf-16-le"),
        pytest.param(codecs.BOM_UTF16_BE + SAMPLE.encode("utf-16-be"), id="utf-16-be"),
        pytest.param(SAMPLE.encode("utf-32"), id="utf-32"),
        pytest.param(SAMPLE.encode("cp1252"), id="code page"),
        pytest.param(SAMPLE.replace("\n", "\r\n"), id="crlf"),
        pytest.param(SAMPLE.replace("\n", "\r"), id="cr"),
        pytest.param(SAMPLE.replace(" ", "\N{NO-BREAK SPACE}"), id="no-break spaces"),
        pytest.param(SAMPLE.strip(), id="no last line break"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(load, contents):
    assert load(contents) == Config(max_waiters=3, stall_after=2.0)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("max_waiter = 1", "unknown setting 'max_waiter'; did you mean 'max_waiters'?"),
        ("POLL-INTERVAL = 1", "did you mean 'poll_interval'?"),
        ("xyz = 1", "the settings are background, poll_interval,"),
        ("[reclaim]\ndebug = true", "unknown table 'reclaim'; settings go at the top level"),
        ("debug = 1", "debug must be true or false, not 1"),
        ("stall_after = '2'", "seconds from 0.001 to 86400, not the string '2'"),
        ("stall_after = nan", "stall_after must be a number of seconds"),
        ("max_waiters = -1", "max_waiters must be a whole number of threads from 0 to 1024"),
        ("max_pending_bytes = 0", "leave it out for no limit"),
        ("\ndebug = True", "line 2, column 9): 'debug = True'; debug must be true or false"),
        ("max_pending_bytes = 256MB", "max_pending_bytes must be a whole number of bytes"),
        ("debug = true\ndebug = false", "given once"),
        ("debug =", "'debug ='"),
        ("debug = [", "not valid TOML"),
        (b"max_waiters = 1\xa0000", "line 1"),
        ("debug = true".encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        pytest.param("debug = " + "[" * 20_000, "nested too deeply", id="deep"),
        pytest.param("max_waiters = " + "9" * 20_000, "digits", id="long number"),
        pytest.param("x" * 20_000 + " = 1", "unknown setting", id="long key"),
        pytest.param("#" * (64 * 1024 + 1), "larger than 64 KiB", id="oversized"),
    ],
)
def test_a_bad_file_gets_one_short_line_with_its_name_and_the_cause(load, contents, message):
    with pytest.raises(ValueError, match=r"settings\.toml: .*" + re.escape(message)) as caught:
        load(contents)
    assert "\n" not in str(caught.value)
    assert len(str(caught.value)) < 500


def test_a_file_at_the_size_limit_is_read_to_its_end(load):
    assert load("debug = true".rjust(64 * 1024, "\n")).debug


@needs_dev_zero
def test_an_endless_file_is_refused():
    with pytest.raises(ValueError, match="larger than 64 KiB"):
        Config.load("/dev/zero")


def test_a_missing_file_is_an_os_error(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.toml"):
        Config.load(tmp_path / "absent.toml")


def test_a_number_is_not_taken_for_a_file_descriptor():
    with pytest.raises(TypeError, match="not int"):
        Config.load(12345)
