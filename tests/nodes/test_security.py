"""One connection's reset must leave the others alone. Plain sockets fail this with OpenSSL 3.6, but not with 3.0."""

import os
import socket
import ssl
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from percogrid.nodes.process.tls import load_security, make_certificates
from support import wait_for

ABRUPTLY = struct.pack("hh" if os.name == "nt" else "ii", 1, 0)


@pytest.mark.parametrize("notice", [lambda lost: lost.recv(1), lambda lost: lost.send(b"x")], ids=["read", "write"])
def test_a_reset_connection_takes_no_other_with_it(tmp_path, notice):
    make_certificates(tmp_path)
    security = load_security(tmp_path, is_server=True)
    of_scheduler = security.get_listen_args("scheduler")["ssl_context"]
    of_node = security.get_connection_args("worker")["ssl_context"]
    with ExitStack() as stack, socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:

        def connected():
            node = pool.submit(of_node.wrap_socket, socket.create_connection(listener.getsockname()))
            accepted = stack.enter_context(of_scheduler.wrap_socket(listener.accept()[0], server_side=True))
            return accepted, stack.enter_context(node.result())

        lost, killed_node = connected()
        kept, sound_node = connected()
        killed_node.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, ABRUPTLY)
        killed_node.close()

        def has_noticed():
            with suppress(OSError):
                return not notice(lost)
            return True

        wait_for(has_noticed)
        kept.setblocking(False)
        with pytest.raises(ssl.SSLWantReadError):
            kept.recv(1)
        kept.setblocking(True)
        sound_node.send(b"y")
        assert kept.recv(1) == b"y"
