"""The package works away from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from support import ROOT

pytestmark = pytest.mark.slow


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(study, tmp_path, source):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(
        ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "demo", "*.egg-info", "__pycache__", "*.so")
    )
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if source == "wheel":
        call(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy)
        [package] = tmp_path.glob("*.whl")
    else:
        for command in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            call("git", "-c", "user.name=test", "-c", "user.email=test@example.org", *command, cwd=copy)
        package = f"git+{copy.as_uri()}"
    has_compiler = source == "wheel" and bool(shutil.which("cc"))  # the other is installed without one
    call(*pip, "install", "--no-deps", "--target", site, package, env={**os.environ, "CC": "no-such-compiler"})
    assert {path.name.partition("-")[0] for path in site.iterdir()} == {"bin", "percogrid"}

    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert str(site) in call(
        sys.executable, "-c", "import percogrid.nodes.tasks.read as m; print(m.__file__)", **options
    )
    version = subprocess.run([site / "bin" / "percogrid", "--version"], capture_output=True, text=True, **options)
    assert ("kernels are missing" not in version.stderr) == has_compiler
    call(site / "bin" / "percogrid", "run", study[0], "-o", "out", **options)
    assert (tmp_path / "out" / "sim0001" / "report.html").stat().st_size > 10**6
