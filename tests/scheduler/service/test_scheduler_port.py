"""The port of a server's Dask scheduler. The ports that are taken here are held by the test itself."""

import socket

import pytest

from servers import with_constants


@pytest.fixture
def taken():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        yield holder.getsockname()[1]


def test_a_server_takes_another_port_if_the_usual_one_is_taken(processes, taken):
    served = processes.serve(
        dask_port=None, program=with_constants({"percogrid.scheduler.service.pool.USUAL_PORT": taken})
    )
    assert int(served.scheduler.rpartition(":")[2]) not in (0, taken)
    assert served.http.get("/api/nodes").json() == []
    assert "Traceback" not in served.process.log.read_text()


def test_a_port_that_was_asked_for_and_is_taken_is_refused_with_the_cause(processes, taken):
    process = processes.start("serve", "--workspace", "workspace", "--port", 0, "--dask-port", taken)
    assert process.wait(60) == 2
    (message,) = process.log.read_text().splitlines()
    assert f"127.0.0.1:{taken}" in message
    assert "in use" in message
