"""The benchmark runs, and reports what it stored. No test looks at how long anything took."""

import copy
import importlib.util
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import trio

from bench import (
    cost,
    dispatch,
    docs,
    figures,
    latency,
    names,
    native,
    results,
    tables,
    targets,
    whole,
)
from bench.__main__ import main
from bench.contenders import Deque
from bench.rig import Rig
from bench.settings import SIZES

from support import needs_bench_shim, needs_numpy, preferred_device

ROOT = Path(__file__).parents[2]
PNG = b"\x89PNG"

# Written by release 0.1.0 with `--size tiny`. Never edit it: every later version must open it.
FIRST_RELEASES_RESULT = Path(__file__).with_name("result-0.1.0.json")

# Made-up figures in the first format. Leave it as it is: every later version must open it.
VERSION_1 = {
    "format": "reclaim-bench",
    "version": 1,
    "machine": {"device": "Example GPU", "driver": "example 1.0", "CPU": "Example CPU"},
    "settings": {"size": "full", "objects": 100_000, "largest_backlog": 1_000_000},
    "sections": {
        "cost": {
            "rows": {
                "Reclaimer, background off": {
                    "retire": [1.5e-7, 9e-7, 1.4e-7],
                    "collect": [2.5e-7],
                    "total": [4e-7],
                },
                "deque, polled": {"retire": [1e-7], "collect": [2.9e-6], "total": [3e-6]},
                "bare C loop": {"collect": [1e-7], "total": [1e-7]},
            },
            "notes": [],
        },
        "backlog": {
            "rows": {
                "100,000 shuffled": {"count": [100_000], "total": [5e-7]},
                "1,000,000 shuffled": {"count": [1_000_000], "total": [9e-7]},
            },
            "notes": [],
        },
        "latency": {
            "rows": {
                "Reclaimer, background on": {"idle": [3e-5], "busy": [4e-5, 5e-5, 9e-4]},
                "bare C waiter": {"idle": [2e-5], "busy": [2.5e-5]},
            },
            "notes": [],
        },
        "frames": {
            "rows": {"deque, polled": {"frame": [0.001, 0.03], "worst": [0.03]}},
            "notes": [],
        },
    },
}


def store(folder, document):
    path = folder / "stored.json"
    path.write_text(json.dumps(document))
    return path


def changed(*keys, to):
    document = inner = copy.deepcopy(VERSION_1)
    for key in keys[:-1]:
        inner = inner[key]
    inner[keys[-1]] = to
    return json.dumps(document).encode()


def cells(report, first):
    rows = [[cell.strip() for cell in line.split(" | ")] for line in report.splitlines()]
    return next([*row[1:-1], row[-1].rstrip(" |")] for row in rows if row[0] == f"| {first}")


@pytest.fixture(scope="module")
def tiny_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bench")
    options = ["--size=tiny", "--validation", f"--device={preferred_device()}"]
    done = subprocess.run(
        [sys.executable, "-m", "bench", *options, f"--output={folder}"],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=110,
    )
    assert done.returncode == 0, done.stderr
    return folder, results.load(folder / "result.json"), done


@needs_bench_shim
def test_a_tiny_run_fills_every_table_without_a_validation_message(tiny_run):
    _, result, done = tiny_run
    assert list(result.sections) == list(tables.TABLES)
    for name, table in tables.TABLES.items():
        assert name in done.stderr
        rows = result.sections[name].rows
        assert rows or name == "outside"
        for label, row in rows.items():
            absent = {column.metric for column in table.columns} - row.keys()
            assert absent == ({"retire"} if label == names.C_LOOP else set()), (name, label)


@needs_bench_shim
def test_a_run_judges_every_target(tiny_run):
    unmeasured = [v.what for v in targets.judge(tiny_run[1]) if v.outcome == "not measured"]
    # A tiny burst may take no new page, and then there is no share of it to keep.
    optional = "kept after the burst", *names.OUTSIDE_LIBRARIES
    assert [what for what in unmeasured if not any(each in what for each in optional)] == []
    assert "unlike this" in tiny_run[2].stdout


@needs_bench_shim
def test_a_run_records_its_device_and_settings(tiny_run, gpu):
    result = tiny_run[1]
    assert result.machine["device"] == gpu.name
    assert result.machine["driver"] != "unknown"
    assert result.settings["objects"] == SIZES["tiny"].objects


@needs_bench_shim
def test_each_shader_kind_is_measured_or_said_to_be_missing(tiny_run, gpu):
    section = tiny_run[1].sections["kinds"]
    for kind in latency.SHADER_KINDS:
        assert (kind.type_name in section.rows) != any(kind.type_name in n for n in section.notes)
        assert kind.type_name not in section.rows or not gpu.missing(kind)


@pytest.mark.parametrize(
    ("name", "package"), [("peers", "wgpu"), ("peers", "slangpy"), ("jobs", "wgpu")]
)
@needs_bench_shim
def test_another_library_is_measured_or_said_not_to_be(tiny_run, name, package):
    section = tiny_run[1].sections[name]
    [note] = [note for note in section.notes if package in note]
    assert any(package in row for row in section.rows) != note.startswith("Not measured")
    assert ("not installed" in note) == (importlib.util.find_spec(package) is None)


@pytest.mark.parametrize("library", names.OUTSIDE_LIBRARIES)
@needs_bench_shim
def test_an_outside_library_is_measured_or_said_not_to_be(tiny_run, library):
    section = tiny_run[1].sections["outside"]
    [note] = [note for note in section.notes if library in note]
    assert any(library in row for row in section.rows) != note.startswith("Not measured")
    absent = importlib.util.find_spec(library.replace("-", "_")) is None
    assert ("not installed" in note) == absent


@needs_bench_shim
def test_a_stored_run_prints_the_same_tables_again(tiny_run):
    folder, result, done = tiny_run
    assert tables.markdown(result) == done.stdout
    for name in ("latency", "backlog", "frames"):
        assert (folder / f"{name}.png").read_bytes().startswith(PNG)


@needs_bench_shim
def test_updating_the_docs_replaces_only_the_marked_block(tiny_run, tmp_path):
    result = tiny_run[1]
    page = Path(shutil.copy(docs.PAGE, tmp_path))
    before, rest = page.read_text().split("<!-- figures -->\n")
    after = rest.split("<!-- /figures -->\n")[1]
    page.write_text(f"{before}<!-- figures -->\nstale\n<!-- /figures -->\n{after}")
    tables_page = Path(shutil.copy(docs.TABLES_PAGE, tmp_path))
    docs.update(result, page, tables_page)
    assert tables.sections(result) in tables_page.read_text()
    text = page.read_text()
    assert text.startswith(before + "<!-- figures -->\n\n### Machine")
    assert text.endswith("<!-- /figures -->\n" + after)
    assert "\nstale\n" not in text
    assert "(plots/latency.png)" in text
    assert (tmp_path / "plots" / "latency.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<!-- figures -->\n<!-- /figures -->\n", "lacks calls, threads, imports, memory"),
        ("<!-- figures -->\n", "a line"),
    ],
)
def test_a_partial_run_or_a_missing_marker_leaves_the_page_alone(tmp_path, text, cause):
    page = tmp_path / "page.md"
    page.write_text(text)
    with pytest.raises(results.BenchError, match=cause):
        docs.update(results.load(store(tmp_path, VERSION_1)), page, page)
    assert page.read_text() == text


@needs_numpy
def test_a_result_of_version_1_opens(tmp_path, capsys):
    assert main(["--report", str(store(tmp_path, VERSION_1))]) == 0
    report = capsys.readouterr().out
    assert cells(report, "device") == ["Example GPU"]
    assert cells(report, "Reclaimer, background on")[3:] == ["50.0 µs", "900 µs", "900 µs"]
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == ["backlog", "frames", "latency"]


@needs_numpy
def test_a_result_of_the_first_release_is_reported_whole(tmp_path, capsys):
    stored = json.loads(FIRST_RELEASES_RESULT.read_bytes())
    assert main(["--report", str(FIRST_RELEASES_RESULT), "--output", str(tmp_path)]) == 0
    report = capsys.readouterr().out
    assert {item: cells(report, item)[0] for item in stored["machine"]} == stored["machine"]
    assert (stored["version"], len(stored["sections"])) == (1, 13)
    for name, section in stored["sections"].items():
        table = tables.TABLES[name]
        text = report.split(f"### {table.title}\n")[1].split("### ")[0]
        assert all(note in text for note in section["notes"])
        for label, row in section["rows"].items():
            columns = zip(table.columns, cells(text, label), strict=True)
            shown = {column.metric for column, cell in columns if cell}
            # A backlog's count is in its label and its plot, and has no column.
            assert shown == row.keys() - ({"count"} if name == "backlog" else set()), (name, label)
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == ["backlog", "frames", "latency"]


def test_targets_are_judged_on_the_ratio_of_medians(tmp_path):
    report = tables.markdown(results.load(store(tmp_path, VERSION_1)))
    expected = {
        "retire / deque.append, background off": [
            "at most 2.5x", "1.50x", "150 ns / 100 ns", "met",
        ],
        "retire / deque.append, background on": ["at most 2.5x", "", "", "not measured"],
        "collect / bare C loop": ["at most 2x", "2.50x", "250 ns / 100 ns", "MISSED"],
        "deque / retire plus collect, background off": [
            "at least 10x", "7.50x", "3,000 ns / 400 ns", "MISSED",
        ],
        "retire plus collect, 1,000,000 shuffled / 100,000 shuffled": [
            "at most 2x", "1.80x", "900 ns / 500 ns", "met",
        ],
    }  # fmt: skip
    assert {what: cells(report, what) for what in expected} == expected


def test_the_99th_percentile_is_a_sample():
    assert figures.p99(range(400, 0, -1)) == 396
    assert figures.p99([7]) == 7


@needs_numpy
def test_a_devices_name_stays_text(tmp_path, capsys):
    path = tmp_path / "stored.json"
    path.write_bytes(changed("machine", "device", to="a|b\n\x1b[2J <i> $\\frac$"))
    assert main(["--report", str(path)]) == 0
    assert cells(capsys.readouterr().out, "device") == [r"a\|b\\n\\x1b\[2J \<i\> $\\frac$"]


BAD_FILES = {
    "empty": (b"", "Expecting value"),
    "cut short": (json.dumps(VERSION_1).encode()[:-9], "line 1"),
    "binary": (PNG, "decode"),
    "deeply nested": (b"[" * 100_000, "while decoding"),
    "other JSON": (b"[1]", "lacks"),
    "newer": (changed("version", to=2), "version is 2"),
    "no sections": (changed("sections", to=None), "sections must be"),
    "no size": (changed("settings", "objects", to="many"), "settings.objects"),
    "no notes": (changed("sections", "cost", "notes", to=[1]), "cost.notes"),
    **{
        f"samples {bad}": (changed("sections", "cost", "rows", "x", to={"y": bad}), "cost.x.y")
        for bad in ([], ["1"], [-1], [float("nan")], [True], 1)
    },
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_a_bad_file_gets_one_line_that_names_it_and_the_cause(tmp_path, capsys, case):
    data, cause = BAD_FILES[case]
    path = tmp_path / "bad.json"
    path.write_bytes(data)
    assert main(["--report", str(path)]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert str(path) in line
    assert cause in line


def test_a_missing_file_is_named(tmp_path, capsys):
    assert main(["--report", str(tmp_path / "none.json")]) == 1
    assert "none.json: No such file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--only", "cost,latancy"], "'latancy' is no section"),
        (["--update-docs"], "needs --report"),
        (["--report", "x.json", "--device", "0"], "takes no --device"),
    ],
)
def test_bad_options_are_refused(capsys, arguments, cause):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert cause in capsys.readouterr().err


def test_an_unknown_device_is_refused_before_anything_is_written(tmp_path, capsys):
    assert main(["--device", "no such GPU", "--output", str(tmp_path / "out")]) == 1
    assert "no Vulkan device matches" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@needs_bench_shim
def test_an_earlier_run_is_not_overwritten(tmp_path, capsys):
    (tmp_path / "result.json").write_text("earlier")
    assert main(["--size", "tiny", "--only", "cost", "--output", str(tmp_path)]) == 1
    assert "earlier run" in capsys.readouterr().err
    assert (tmp_path / "result.json").read_text() == "earlier"


def test_a_missing_compiler_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", str(tmp_path / "no-compiler"))
    with pytest.raises(results.BenchError, match="no-compiler cannot be run"):
        native.library.__wrapped__()


@pytest.fixture
def rig(gpu):
    return Rig(gpu, SIZES["tiny"], preferred_device(), lambda done: None)


@needs_bench_shim
def test_a_contender_that_destroys_early_gets_no_figure(rig, monkeypatch):
    monkeypatch.setattr(Deque, "completed", lambda self: self.value)
    # The signal waits for the destroy, so the order does not rest on timing.
    monkeypatch.setattr(latency.Stopwatch, "signal_soon", lambda *arguments: None)
    rig.native.shim.signalled = 0
    with pytest.raises(results.BenchError, match="before its signal"):
        trio.run(latency._buffers, rig, [names.DEQUE], 1)


@needs_bench_shim
def test_a_contender_that_leaves_objects_gets_no_figure(rig, monkeypatch):
    left = []
    monkeypatch.setattr(Deque, "poll", lambda self: left.append(self))
    with pytest.raises(results.BenchError, match="destroyed 0 objects, not 5"):
        trio.run(cost.cost_per_object, rig, names.DEQUE, 5)
    left[0].destroy_up_to(1)


@needs_bench_shim
def test_a_dispatch_that_is_left_out_gets_no_figure(rig, monkeypatch):
    real = dispatch._Program.dispatch
    monkeypatch.setattr(
        dispatch._Program, "dispatch", lambda self, index, fence: index and real(self, index, fence)
    )
    with pytest.raises(results.BenchError, match="wrong result"):
        trio.run(dispatch.dispatch, rig)


@pytest.fixture
def run_outside(rig, monkeypatch, tmp_path):
    """Measure a made-up program in the place of the outside ones."""

    def run(source):
        program = tmp_path / "program.py"
        program.write_text(f"import sys; under_run = 'reclaim.auto' in sys.modules\n{source}")
        monkeypatch.setattr(whole, "_OUTSIDE", program)
        monkeypatch.setattr(names, "OUTSIDE_LIBRARIES", ["vulkan"])  # Any that is installed.
        return trio.run(whole.outside, rig)

    return run


@needs_bench_shim
def test_an_outside_program_is_run_both_ways_and_judged_on_its_own_figures(run_outside):
    section = run_outside("""print('{"host": %s, "device": 1}' % (3 if under_run else 2))""")
    result = results.Result({}, VERSION_1["settings"], {"outside": section})
    assert [(verdict.measured, verdict.outcome) for verdict in targets.judge(result)] == [
        ("1.50x", "MISSED"),
        ("1.00x", "met"),
    ]


@needs_bench_shim
def test_an_outside_program_that_fails_by_itself_gets_a_note(run_outside):
    section = run_outside("raise RuntimeError('no compiler')")
    [note] = section.notes
    assert not section.rows
    assert note.startswith("Not measured")
    assert note.endswith("RuntimeError: no compiler")


@needs_bench_shim
def test_an_outside_program_that_fails_only_under_reclaim_run_ends_the_run(run_outside):
    with pytest.raises(results.BenchError, match=r"reclaim run .* the result is wrong"):
        run_outside("sys.exit('the result is wrong') if under_run else print('{}')")
