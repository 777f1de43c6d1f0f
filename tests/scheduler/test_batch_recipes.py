"""The recipes in deploy/ under mocks of LSF and Grid Engine, which refuse and run what the real ones do."""

import os
import signal
import sys
import tomllib
import venv
from contextlib import suppress

import pytest

import percogrid
from support import ROOT, assert_same_tables, percogrid_command

pytestmark = pytest.mark.slow

_START = """
setsid "$shell" script > output 2>&1 < /dev/null &
echo $! >> groups
"""
BSUB = f"""#!/bin/sh
cd "$(dirname "$0")"
cat > script
[ "$(grep -c '^#BSUB.*span\\[' script)" -le 1 ] || {{ echo "Bad resource requirement syntax." >&2; exit 255; }}
grep -q '^#BSUB -q normal' script || {{ echo "No such queue. Job not submitted." >&2; exit 255; }}
shell=bash
{_START}
echo "Job <$!> is submitted to queue <normal>."
"""
# A posix_compliant queue ignores #! and runs its own shell, here one that understands nothing. h_vmem is for a slot.
QSUB = f"""#!/bin/sh
cp "$1" "$(dirname "$0")/script"
cd "$(dirname "$0")"
shell=$(sed -n 's/^#\\$ -S //p' script)
shell=${{shell:-false}}
gigabytes=$(sed -n 's/^#\\$.*h_vmem=\\([0-9]*\\)G.*/\\1/p' script)
[ -z "$gigabytes" ] || ulimit -v $((gigabytes * 1024 * 1024))
{_START}
echo "Your job $! (percogrid) has been submitted"
"""
KILL = '#!/bin/bash\nkill -KILL -- -"$1"\n'


@pytest.fixture
def system(tmp_path, monkeypatch):
    folder = tmp_path / "system"
    folder.mkdir()
    silent = "#!/bin/sh\nexit 1\n"
    for name, script in {
        "bsub": BSUB,
        "qsub": QSUB,
        "bkill": KILL,
        "qdel": KILL,
        "bjobs": silent,
        "qstat": silent,
    }.items():
        (folder / name).write_text(script)
        (folder / name).chmod(0o755)
    (folder / "groups").touch()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    yield folder
    for group in (folder / "groups").read_text().split():
        with suppress(ProcessLookupError):
            os.killpg(int(group), signal.SIGKILL)


def recipe(name, folder, *changes):
    """Ours, for a machine with two cores and no network."""
    text = (ROOT / "deploy" / f"{name}.toml").read_text() + 'interface = "lo"\n'
    for old, new in [("cores = 8", "cores = 2"), ("max_jobs = 20", "max_jobs = 1"), *changes]:
        assert old in text
        text = text.replace(old, new)
    (folder / "farm.toml").write_text(text)
    return ["--cluster", folder / "farm.toml", "--dashboard", "127.0.0.1:0"]


@pytest.mark.parametrize(
    ("name", "changes"),
    [("lsf", []), ("lsf", [("# directives = ", "directives = ['-R \"span[hosts=1]\"'] #")]), ("sge", [])],
    ids=["lsf", "lsf with a span of the user's", "sge"],
)
def test_a_recipe_runs_a_job_from_a_python_whose_path_has_a_space(system, study, single, tmp_path, name, changes):
    python = tmp_path / "my tools" / "bin" / "python"
    venv.create(python.parent.parent, symlinks=True)
    [packages] = python.parent.parent.glob("lib/*/site-packages")
    installed = next(path for path in sys.path if path.endswith("site-packages"))
    (packages / "own.pth").write_text(f"import site; site.addsitedir({installed!r})\n")
    options = ["run", study[0], "-o", tmp_path / "out", *recipe(name, tmp_path, *changes)]
    done = percogrid_command(*options, python=python)
    assert done.returncode == 0, done.stderr
    assert f"'{python}' -m" in (system / "script").read_text()
    assert_same_tables(single, percogrid.open_result(tmp_path / "out"))


def test_the_reason_of_bsub_is_heard(system, study, tmp_path):
    done = percogrid_command("run", study[0], "-o", tmp_path / "out", *recipe("lsf", tmp_path, ('"normal"', '"odd"')))
    assert done.returncode == 1 and "No such queue" in done.stderr


@pytest.mark.parametrize("name", ["Dockerfile", "percogrid.def"])
def test_a_container_gets_all_that_the_build_reads(name):
    text = (ROOT / "deploy" / "container" / name).read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = ["setup.py", project["project"]["readme"], *project["tool"]["setuptools"]["package-dir"].values()]
    assert [path for path in needed if f" {path} " not in text] == []
    assert "kernels._library" in text  # so that an image without them fails to build
