import os
import re
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

import percogrid
from percogrid.cli import percogrid as command_line
from support import COMMAND, ROOT, percogrid_command, read_rows


def test_simulate_then_run_as_in_the_readme(tmp_path):
    afresh = {"python": sys.executable, "cwd": tmp_path}
    assert percogrid_command("simulate", "-o", "runs", "--runs", 2, "--spectra", 2000, **afresh).returncode == 0
    done = percogrid_command("run", "runs", "-o", "out", "--tsv", **afresh)
    assert done.returncode == 0
    result = percogrid.open_result(tmp_path / "out" / "runs")
    assert f"{len(result.peptides(0.01)):,}" in done.stdout
    assert "out/runs/report.html" in done.stdout.replace(os.sep, "/")
    assert "runs: Training" in done.stderr and "\x1b" not in done.stderr
    for level in ("psms", "peptides", "proteins"):
        header, *rows = read_rows(result.path / f"{level}.tsv")
        table = getattr(result, level)()
        assert header == table.column_names
        assert [float(row[header.index("q_value")]) for row in rows] == table["q_value"].to_pylist()
        assert [row[header.index("proteins")].split(";") for row in rows] == table["proteins"].to_pylist()


def test_the_simulator_is_seeded_and_overwrites_nothing_unasked(study, tmp_path):
    same = percogrid.simulate(tmp_path / "a", percogrid.Simulation(spectra=1500, proteins=500))
    other = percogrid.simulate(tmp_path / "b", percogrid.Simulation(spectra=1500, proteins=500, seed=2))
    assert study[0].read_bytes() == same[0].read_bytes() != other[0].read_bytes()
    assert percogrid_command("simulate", "-o", tmp_path / "a").returncode == 2


def test_a_terminal_gets_a_progress_display(study, tmp_path):
    ours, theirs = pytest.importorskip("pty").openpty()
    command, shown = [*COMMAND, "run", *study, "-o", tmp_path], b""
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm"}) as job:
        while b"Overview" not in shown and b"Error" not in shown:
            shown += os.read(ours, 4096)
    assert job.returncode == 0
    assert b"\x1b[" in shown and b"pooled: " in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["gone.pin", "lost/*.pin"], "2 problems"),
        (["--cpos", "-1"], "cpos"),
        (["--alpha", "1.5"], "alpha"),
        (["--memory-limit", "lots"], "not a size"),
        (["--workers", "2", "--scheduler", "tcp://127.0.0.1:1"], "either --workers"),
    ],
)
def test_wrong_usage_exits_with_2_and_writes_nothing(study, tmp_path, options, message):
    done = percogrid_command("run", study[0], "-o", "out", *options, cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert message in done.stderr


def test_no_readable_input_exits_with_2_and_shows_a_traceback_only_on_request(tmp_path):
    (tmp_path / "empty.pin").touch()
    done = percogrid_command("run", "empty.pin", "-o", "out", cwd=tmp_path)
    assert done.returncode == 2 and "empty.pin, line 1: the file is empty" in done.stderr
    assert "Traceback" in percogrid_command("run", "empty.pin", "-o", "out", "--debug", cwd=tmp_path).stderr


def test_a_dry_run_shows_settings_from_a_file_under_those_of_the_command_line(study, tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text('seed = 5\ncpos = 2\neach = true\noutput = "out"\n[proteins]\nno_grouping = true\n', "utf-8-sig")
    done = percogrid_command("run", *study, "--config", config, "--cpos", 3, "--dry-run")
    assert done.returncode == 0, done.stderr
    for expected in ("seed=5", "cpos=3.0", "grouping=False", "Dataset sim0004: 1 run", str(tmp_path / "out")):
        assert expected in done.stdout
    assert not (tmp_path / "out").exists()

    config.write_text("sead = 5\ncpos = 'high'\niterations = 2.5\n")
    done = percogrid_command("run", *study, "-o", tmp_path / "out", "--config", config)
    assert done.returncode == 2
    assert "did you mean 'seed'" in done.stderr and "cpos: 'high'" in done.stderr and "iterations: '2.5'" in done.stderr


@pytest.mark.parametrize("name", ["run", "submit", "proteins"])
def test_help_all_lists_each_option_once_and_help_leaves_out_the_research_switches(name):
    usual = flags_in_help(name, "--help")
    every = flags_in_help(name, "--help-all")
    options = [option for option in command_line.commands[name].params if isinstance(option, click.Option)]
    assert sorted(every) == sorted([*(max(option.opts, key=len) for option in options), "--help"])
    assert {"--fasta", "--help-all"} <= set(usual) < set(every)
    assert "--roc-weight" not in usual
    assert "--fasta" in usual[:2]


@pytest.mark.parametrize("name", ["run", "submit", "proteins"])
def test_every_flag_that_help_shows_is_in_the_manual(name):
    pages = [page for page in ROOT.glob("docs/*.md") if page.name not in ("benchmarks.md", "architecture.md")]
    manual = "".join(page.read_text("utf-8") for page in pages).replace("--no-", "--")
    assert set(flags_in_help(name, "--help")) - set(re.findall(r"--[a-z][a-z-]*", manual)) == set()


def flags_in_help(command, help_flag):
    shown = CliRunner().invoke(command_line, [command, help_flag])
    assert shown.exit_code == 0
    return re.findall(r"(?m)^  (?:-\w, )?(--[a-z-]+)", shown.stdout)


def test_help_loads_no_slow_library():
    code = "import sys; from percogrid.cli import percogrid; percogrid(['run', '--help'], standalone_mode=False); "
    code += "assert not {'httpx', 'numpy', 'pyarrow', 'pydantic'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
