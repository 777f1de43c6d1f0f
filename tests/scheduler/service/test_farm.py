"""Servers and nodes that come and go."""

import os
import shlex
import shutil
import signal
import sqlite3
import stat
import subprocess
import time
from contextlib import closing

import pytest

import percogrid
from percogrid import InputError, UsageError
from percogrid.nodes.process.tls import make_certificates
from percogrid.nodes.process.worker import version_mismatch
from percogrid.scheduler.runners.batch_system import BatchSystem
from percogrid.scheduler.service.database import JobDatabase
from servers import TOKEN, kill_family, need_root, with_constants
from support import ROOT, assert_same_tables, percogrid_command, wait_for

pytestmark = pytest.mark.slow


def parsed_runs(server):
    return list(server.workspace.glob("results/*/.percogrid/runs/*"))


def test_a_node_waits_for_the_server_and_drains_on_sigterm(processes, large):
    node = processes.start("node", "--workspace", "workspace", "--workers", 1)
    wait_for(lambda: "Waiting for the server" in node.log.read_text())
    server = processes.serve("--data-root", large[0][0].parent)
    job = server.client.submit(large[0])["id"]
    wait_for(lambda: parsed_runs(server))
    node.terminate()
    assert node.wait(60) == 0 and "Draining" in node.log.read_text()
    server.wait_for_workers(0)
    stalled = server.client.status(job)
    assert (stalled["state"], stalled["phase"], stalled["waiting_for"]) == ("running", "waiting", "worker")
    assert list(server.workspace.glob("results/*/.percogrid/scratch/*")) == []  # no task was cut short
    processes.start("node", *server.joining, "--workers", 2)
    assert_same_tables(large[1], percogrid.open_result(server.client.wait(job, timeout=200)["output"]))
    assert server.actions("node")[:3] == ["joined", "left", "joined"]


def test_small_and_urgent_jobs_go_first_and_a_cancelled_one_can_be_retried(processes, large, study):
    server = processes.serve("--data-root", large[0][0].parent, "--data-root", study[0].parent)
    huge = server.client.submit(large[0])["id"]
    dropped = server.client.submit(study[0])["id"]
    assert server.client.cancel(dropped)["state"] == "cancelled"
    ordinary = [server.client.submit(study[1])["id"] for _ in range(5)]
    urgent = server.client.submit(study[2], priority=1)["id"]
    processes.start("node", *server.joining, "--workers", 1)
    assert server.client.wait(huge, timeout=200)["state"] == "done"
    log = server.http.get("/api/actions?limit=1000").json()[::-1]
    order = [line["job"] for line in log if (line["kind"], line["action"]) == ("job", "done")]
    assert order[-1] == huge and order.index(urgent) < 3 and sorted(order[:-1]) == [*ordinary, urgent]
    server.client.retry(dropped)
    assert server.client.wait(dropped, timeout=100)["state"] == "done"
    server.process.terminate()
    assert server.process.wait(60) == 0


def test_a_node_must_have_the_servers_version_and_storage(processes, tmp_path):
    (tmp_path / "root").mkdir()
    server = processes.serve("--data-root", tmp_path / "root")
    (tmp_path / "root").rmdir()
    done = percogrid_command("node", *server.joining, "--workers", 1)
    assert done.returncode == 2 and f"cannot see {tmp_path / 'root'}" in done.stderr
    assert "but the job has 0.0" in version_mismatch("0.0", 1)
    assert "another server" in percogrid_command("serve", "--workspace", server.workspace, "--port", 0).stderr


def test_a_token_is_made_and_https_is_served(processes, tmp_path):
    server = processes.serve("--https", token="")
    token = server.workspace / "token"
    assert stat.S_IMODE(token.stat().st_mode) == 0o600 and len(token.read_text()) > 32
    assert percogrid.Client(server.url, token.read_text(), ca=server.workspace / "tls" / "ca.pem").jobs() == []
    with pytest.raises(UsageError, match="not trusted"):
        percogrid.Client(server.url, token.read_text(), ca=make_certificates(tmp_path / "other")[0]).jobs()


def test_a_newer_database_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="newer percogrid"):
        JobDatabase(tmp_path / "jobs.sqlite")


@pytest.mark.parametrize(("system", "mark"), [("slurm", "#SBATCH"), ("lsf", "#BSUB"), ("pbs", "#PBS"), ("sge", "#$")])
def test_each_example_renders_a_job_script_in_which_paths_stay_text(tmp_path, system, mark):
    path = tmp_path / "farm.toml"
    path.write_text((ROOT / "deploy" / f"{system}.toml").read_text() + 'interface = "lo"\n')
    farm = BatchSystem.load(path)
    key = make_certificates(tmp_path / "a $(b); c")[-1]
    with farm.cluster(key.parent, "127.0.0.1:0") as cluster:
        script = cluster.job_script()
    words = shlex.split(script.strip().splitlines()[-1])
    assert words[words.index("--tls-key") + 1] == str(key)
    assert words[words.index("--nworkers") + 1] == "8" and "--lifetime" in words
    assert any(word.startswith("tls://") for word in words)
    assert any(line.startswith(mark) and farm.queue in line for line in script.splitlines())
    path.write_text('system = "slurm"\nqueue = "a\\nrm x"\n')
    with pytest.raises(UsageError, match="single words"):
        BatchSystem.load(path)


@pytest.fixture
def network():
    """Three hosts, as network namespaces. The server's holds the bridge, so nothing touches this machine's network."""
    need_root("ip")
    names = [f"percogrid-{os.getpid()}-{number}" for number in (1, 2, 3)]

    def ip(host, command):
        subprocess.run(["ip", "-n", names[host], *command.split()], check=True)

    try:
        for host, name in enumerate(names):
            subprocess.run(["ip", "netns", "add", name], check=True)
            ip(host, "link set lo up")
            if host:
                ip(0, f"link add to{host} type veth peer name farm netns {name}")
                ip(0, f"link set to{host} master farm up")
            else:
                ip(0, "link add farm type bridge")
            ip(host, f"address add 10.77.0.{host + 1}/24 dev farm")
            ip(host, "link set farm up")
        yield ip, [("ip", "netns", "exec", name) for name in names]
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], check=False)


def test_a_farm_over_tls_outlives_a_killed_node_a_cut_and_a_killed_server(network, processes, large, tmp_path):
    ip, hosts = network
    for folder in ("tls", "forged"):
        assert percogrid_command("certificates", "-o", tmp_path / folder, "--host", "10.77.0.1").returncode == 0
    options = ["--data-root", large[0][0].parent, "--host", "10.77.0.1", "--port", 8765, "--dask-port", 8786]
    options += ["--tls", "tls", "--https"]

    def node(host, *tls):
        quick = with_constants({f"percogrid.nodes.process.node._{name}_SECONDS": 0.3 for name in ("RETRY", "WATCH")})
        return processes.start("node", "tls://10.77.0.1:8786", "--workers", 1, *tls, prefix=hosts[host], program=quick)

    nodes = [node(host, "--tls", "tls") for host in (1, 2)]
    server = processes.serve(*options, prefix=hosts[0])
    wait_for(lambda: all("Joined" in joined.log.read_text() for joined in nodes))
    listening = subprocess.check_output([*hosts[0], "ss", "-Hltn"], text=True).splitlines()
    assert {line.split()[3] for line in listening if "127.0.0.1" not in line} == {"10.77.0.1:8765", "10.77.0.1:8786"}

    shutil.copy(tmp_path / "tls" / "ca.pem", tmp_path / "forged")  # it trusts the server, but its own key is not signed
    strangers = [node(1, "--tls", "forged"), node(1)]
    assert [stranger.wait(90) for stranger in strangers] == [2, 2]
    assert "refused this node" in strangers[0].log.read_text()

    remote = ["--server", server.url, "--ca", "tls/ca.pem", "--token", TOKEN]
    submitter = processes.start("submit", *large[0], "--wait", *remote, prefix=hosts[1])
    wait_for(lambda: parsed_runs(server))
    kill_family(nodes[0])
    ip(0, "link set to2 down")
    time.sleep(2.7)  # so that a question of the node's times out
    stalled = len(parsed_runs(server))
    ip(0, "link set to2 up")
    wait_for(lambda: len(parsed_runs(server)) > stalled, 150)
    server.process.send_signal(signal.SIGKILL)
    server.process.wait()
    assert not (server.workspace / "results" / "1" / "pooled").exists()
    processes.serve(*options, prefix=hosts[0])

    assert submitter.wait(200) == 0, submitter.log.read_text()
    assert_same_tables(large[1], percogrid.open_result(server.workspace / "results" / "1"))
    with closing(sqlite3.connect(server.workspace / "jobs.sqlite")) as database:
        logged = [action for (action,) in database.execute("SELECT action FROM actions WHERE kind = 'job'")]
        joined = {detail for (detail,) in database.execute("SELECT detail FROM actions WHERE action = 'joined'")}
    assert logged == ["submitted", "started", "resumed", "started", "done"]
    assert len(joined) >= 3 and all(address.startswith("tls://10.77.0.") for address in joined)
