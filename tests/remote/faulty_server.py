"""Serves ranges of www/ on a port of the loopback address, and tunnels to other ports of it.

The file `faults` holds words that requests take in turn: ok, cut, drop, flip, hang or an HTTP status.
"""

import itertools
import os
import selectors
import socket
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

turns = itertools.count()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def do_GET(self):
        faults = Path("faults").read_text().split() if os.path.exists("faults") else []
        fault = faults[next(turns) % len(faults)] if faults else "ok"
        if fault == "hang":
            Path("hanging").mkdir(exist_ok=True)
            Path("hanging", str(threading.get_ident())).touch()
            threading.Event().wait()
        self.close_connection = fault in ("cut", "drop")
        if fault == "drop":
            return
        if fault.isdigit():
            return self.send_error(int(fault))
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        with open("www" + self.path, "rb") as file:
            body, state = os.pread(file.fileno(), last + 1 - first, first), os.stat(file.fileno())
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {first}-{last}/{state.st_size}")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", f'W/"{state.st_mtime_ns}"')
        self.end_headers()
        if fault == "flip":
            Path("faults").unlink(missing_ok=True)
            body = body[::-1]
        self.wfile.write(body[: len(body) * 2 // 3] if fault == "cut" else body)

    def do_CONNECT(self):
        Path("tunnels").touch()
        server = socket.create_connection(("127.0.0.1", int(self.path.split(":")[1])))
        self.send_response(200)
        self.end_headers()
        ends = selectors.DefaultSelector()
        ends.register(server, selectors.EVENT_READ, self.connection)
        ends.register(self.connection, selectors.EVENT_READ, server)
        self.close_connection = True
        while data := (end := ends.select()[0][0]).fileobj.recv(1 << 16):
            end.data.sendall(data)


ThreadingHTTPServer.request_queue_size = 64
ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
