"""Starting from an environment that lies on slow storage, or on a web server."""

import http.server
import os
import shutil
import statistics
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from systems import SATCHEL, System, await_mount, run, seconds
from workloads import print_row, start_table

IMPORT = "PYTHONDONTWRITEBYTECODE=1 bin/python -c 'import numpy, pandas'"
WORKLOADS = {"import": IMPORT, "stat-all": "find . -printf '%s\\n' > /dev/null", "read-all": "tar -c . | cat > /dev/null"}
HTTP_LATENCY = 0.01


@contextmanager
def slowed(work, system, microseconds, counts):
    """Within it, the system's image lies on slow storage. Its requests are added to `counts`."""
    real, slow = system.image, Path(work, "slow")
    slow.touch()
    storage = subprocess.Popen([f"{work}/slow_storage", real, slow, str(microseconds)], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    await_mount(slow)
    system.image = slow
    try:
        yield
    finally:
        system.image = real
        run(["umount", "--lazy", slow])
        counts.append(int(storage.communicate()[0]))


def start_and_run(system, command):
    took = seconds(system.mount) + seconds(system.shell, command)
    system.unmount(flushes=False)
    return took


def from_slow_storage(work, environment, rounds):
    source = Path(__file__).with_name("slow_storage.c")
    run(f"cc -O2 {source} -o {work}/slow_storage $(pkg-config --cflags --libs fuse3)")
    start_table("cold start: seconds (requests)", *WORKLOADS)
    for name in ["satchel", "squashfuse_ll"]:
        with System(name, work, options="ro", source=environment) as system:
            system.unmount()
            for microseconds in [1000, 10_000]:
                cells = []
                for command in WORKLOADS.values():
                    times, counts = [], []
                    for _ in range(rounds):
                        with slowed(work, system, microseconds, counts):
                            times.append(start_and_run(system, command))
                    cells.append(f"{statistics.median(times):.2f} ({statistics.median(counts):.0f})")
                print_row(f"{name}, {microseconds // 1000} ms a request", *cells)


class Ranges(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        time.sleep(HTTP_LATENCY)
        image = self.server.image
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        body = b"" if self.headers["If-None-Match"] else image[first : last + 1]
        self.server.sent.append(len(body))
        self.send_response(206 if body else 304)
        for name, value in [("ETag", '"1"'), ("Content-Range", f"bytes {first}-{last}/{len(image)}"), ("Content-Length", len(body))]:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def from_http(work, environment, rounds):
    image, cache, mount = (Path(work, name) for name in ["served.img", "cache", "served"])
    run([SATCHEL, "pack", environment, image])
    mount.mkdir()
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Ranges, bind_and_activate=False)
    server.image, server.sent, server.request_queue_size = image.read_bytes(), [], 256
    server.server_bind()
    server.server_activate()
    threading.Thread(target=server.serve_forever, daemon=True).start()
    os.environ.update(XDG_CACHE_HOME=str(cache), no_proxy="127.0.0.1")
    job = f"{SATCHEL} run http://127.0.0.1:{server.server_port}/image {mount} --private -- sh -c \"cd {mount} && %s\""

    def measure(title, command, is_cached=False):
        samples = []
        for _ in range(rounds):
            if not is_cached:
                shutil.rmtree(cache, ignore_errors=True)
            server.sent.clear()
            samples.append((seconds(run, command), len(server.sent), sum(server.sent) / len(server.image)))
        took, requests, share = map(statistics.median, zip(*samples))
        print_row(title, f"{took:.2f}", f"{requests:.0f}", f"{share:.0%}")

    start_table(f"from HTTP, {HTTP_LATENCY * 1000:.0f} ms a request", "seconds", "requests", "of the image")
    for name, command in WORKLOADS.items():
        measure(name, job % command)
    measure("import, 16 mounts at once", f"for n in $(seq 16); do {job % IMPORT} & all=\"$all $!\"; done; for it in $all; do wait $it || exit; done")
    measure("import, again", job % IMPORT, is_cached=True)
    server.shutdown()
    image.unlink()
