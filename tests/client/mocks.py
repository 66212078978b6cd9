"""Small TCP services on loopback that stand in for servers and login hosts, well or badly."""

import contextlib
import socket
import threading

BANNER = b"SSH-2.0-mock\r\n"


class Service:
    """Calls `handler(connection)` on a thread for each connection. With no handler, it refuses them."""

    def __init__(self, handler, address="127.0.0.1", port=0):
        self.socket = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
        self.socket.bind((address, port))
        self.address, self.port = self.socket.getsockname()[:2]
        self.endpoint = f"[{address}]:{self.port}" if ":" in address else f"{address}:{self.port}"
        self.connections = []
        if handler:
            self.socket.listen(128)
            threading.Thread(target=self._accept, args=(handler,), daemon=True).start()

    def _accept(self, handler):
        with contextlib.suppress(OSError):
            while True:
                self.connections.append(self.socket.accept()[0])
                threading.Thread(
                    target=self._serve, args=(handler, self.connections[-1]), daemon=True
                ).start()

    def _serve(self, handler, connection):
        with contextlib.suppress(OSError), connection:
            handler(connection)

    def close(self):
        for each in (self.socket, *self.connections):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self.socket.close()


def read_all(connection):
    return b"".join(iter(lambda: connection.recv(1 << 20), b""))


def silent(connection):
    """Never speaks, and does not hang up even when the peer ends its input."""
    read_all(connection)
    threading.Event().wait(60)


def black_hole(service):
    """Fills a refusing service's backlog, so that the kernel drops every further attempt to connect."""
    service.socket.listen(0)
    service.connections.append(socket.create_connection((service.address, service.port)))
    return service


class Answers:
    """A server's handler that gives its replies in turn, repeats the last, and keeps the queries."""

    def __init__(self, *replies):
        self.replies = replies
        self.queries = []

    def __call__(self, connection):
        with connection.makefile("rb") as lines:
            self.queries.append(lines.readline().decode())
        connection.sendall(self.replies[min(len(self.queries), len(self.replies)) - 1])
