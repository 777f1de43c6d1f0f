"""What Windows needs, as far as any system can check it. deploy/try_wine.sh runs there."""

import os
import re
import runpy
import shutil
import subprocess
import tomllib
from types import SimpleNamespace

import pytest

from percogrid.client import _for_server
from percogrid.nodes.store import disk
from support import ROOT, percogrid_command

[KERNELS] = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["ext-modules"]
ONLY_GNU = r"\b(__attribute__|__builtin_\w+|__int128|(__)?typeof(__)?|__asm__|__restrict__)\b|#pragma GCC"


@pytest.mark.parametrize("source", KERNELS["sources"])
def test_what_msvc_sees_of_a_kernel_is_standard_c(source, tmp_path):
    if not shutil.which("cc"):
        pytest.skip("this needs a C compiler")
    for path in (ROOT / source).parent.glob("*.[ch]"):
        for header in re.findall(r"#\s*include <(.+)>", path.read_text("utf-8")):
            (tmp_path / header).touch()
    as_msvc = ["cc", "-E", "-undef", "-nostdinc", "-D_WIN32", "-D_MSC_VER=1930", "-D_M_X64", "-I", tmp_path]
    seen = subprocess.run([*as_msvc, ROOT / source], capture_output=True, text=True, check=True).stdout
    assert "__declspec(dllexport)" in seen and not re.search(ONLY_GNU, seen)
    assert not re.search(r"/(unistd|pthread|alloca|strings)\.h", seen)
    if "Python.h" not in seen:  # MSVC has neither arrays of variable length nor sums of void pointers
        subprocess.run(["cc", "-fsyntax-only", "-Werror=vla", "-Werror=pointer-arith", ROOT / source], check=True)


@pytest.mark.parametrize("compiler", ["unix", "mingw32", "msvc"])
def test_msvc_gets_no_flag_of_gcc(compiler, monkeypatch):
    setuptools = pytest.importorskip("setuptools")
    build, given = runpy.run_path(str(ROOT / "setup.py"))["BuildKernels"], []
    monkeypatch.setattr(build.__base__, "build_extension", lambda _, own: given.extend(own.extra_compile_args))
    command = build(setuptools.Distribution())
    command.compiler = SimpleNamespace(compiler_type=compiler)
    command.build_extension(SimpleNamespace(extra_compile_args=KERNELS["extra-compile-args"]))
    assert {flag[0] for flag in given} == {"/" if compiler == "msvc" else "-"}


def test_a_name_that_the_terminal_cannot_spell_ends_no_command(tmp_path):
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    done = percogrid_command("simulate", "-o", "日本", "--runs", 1, "--spectra", 200, cwd=tmp_path, env=environment)
    assert done.returncode == 0 and r"\u65e5\u672c" in done.stdout + done.stderr


def test_a_path_that_only_the_server_has_is_sent_as_any_server_reads_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "here.pin").touch()
    assert _for_server("/no such/searches/*.pin") == "/no such/searches/*.pin"
    assert _for_server(os.path.join("week 3", "a.pin")) == "week 3/a.pin"  # noqa: PTH118
    assert _for_server("*.pin") == str(tmp_path / "*.pin")


def test_a_rename_outwaits_a_program_that_has_the_file_open_for_a_moment(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, type(tmp_path).replace

    def refusing(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(disk, "_BUSY_PAUSES", (0, 0))
    monkeypatch.setattr(type(tmp_path), "replace", refusing)
    with disk.whole_file(tmp_path / "table") as draft:
        draft.write_text("whole")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]
