"""The recipes in deploy/, and what they rely on."""

import configparser
import os
import shlex
import sys
from pathlib import Path

import pytest

import percogrid
from servers import need_root
from support import ROOT, assert_same_tables, percogrid_command, wait_for

pytestmark = pytest.mark.slow

# A machine as the units expect it. It has a network of its own, so the server's 0.0.0.0 is no wider than loopback.
MACHINE = """
set -e
ip link set lo up
hostname localhost
mount --bind srv /srv
mount --bind opt /opt
echo ready
exec sleep 600
"""


def command_of(unit):
    parsed = configparser.ConfigParser()
    parsed.read(ROOT / "deploy" / "systemd" / f"percogrid-{unit}.service")
    return shlex.split(parsed["Service"]["ExecStart"])


def test_the_command_lines_of_the_systemd_units_make_a_farm(processes, study, single, tmp_path):
    need_root("unshare", "nsenter", "ip", "hostname")
    for folder in ("srv/percogrid", "srv/searches", "opt/percogrid/bin"):
        (tmp_path / folder).mkdir(parents=True)
    if Path(sys.executable).resolve().is_relative_to("/opt") or ROOT.is_relative_to("/opt"):
        pytest.skip("the test's own /opt would hide this Python")
    (tmp_path / "opt/percogrid/bin/percogrid").symlink_to(Path(sys.executable).with_name("percogrid"))
    (tmp_path / "srv/searches" / study[0].name).write_bytes(study[0].read_bytes())
    machine = processes.launch(["unshare", "--mount", "--net", "--uts", "sh", "-c", MACHINE])
    wait_for(lambda: "ready" in machine.log.read_text())
    inside = ["nsenter", "--mount", "--net", "--uts", "--target", str(machine.pid)]
    node, server = (processes.launch([*inside, *command_of(unit)], token="") for unit in ("node", "server"))
    wait_for(lambda: "Joined" in node.log.read_text() or node.poll() or server.poll())

    remote = ["--server", "https://localhost:8765", "--ca", "/srv/percogrid/tls/ca.pem"]
    token = (tmp_path / "srv/percogrid/token").read_text()
    submitter = processes.start("submit", study[0].name, "--wait", *remote, prefix=inside, token=token)
    assert submitter.wait(200) == 0, submitter.log.read_text()
    assert_same_tables(single, percogrid.open_result(tmp_path / "srv/percogrid/results/1"))
    for process in (node, server):  # as systemd stops them; any other status would mark the unit as failed
        process.terminate()
        assert process.wait(60) == 0, process.log.read_text()


def test_a_refusal_by_the_batch_system_is_heard(study, tmp_path):
    sbatch = tmp_path / "sbatch"
    sbatch.write_text("#!/bin/sh\necho 'invalid partition specified' >&2\nexit 1\n")
    sbatch.chmod(0o755)
    farm = tmp_path / "farm.toml"
    farm.write_text('system = "slurm"\ninterface = "lo"\n')
    environment = {**os.environ, "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    done = percogrid_command("run", study[0], "-o", tmp_path / "out", "--cluster", farm, env=environment)
    assert done.returncode == 1 and "did not take the job" in done.stderr and "invalid partition" in done.stderr
