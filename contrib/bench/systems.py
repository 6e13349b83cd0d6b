"""The file systems under test, behind one interface."""

import json
import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

SATCHEL = os.environ.get("SATCHEL") or str(Path(__file__).resolve().parents[2] / "target/release/satchel")
PATIENCE = 1200


def run(command, cwd=None):
    """Runs a list of words or a line of shell, and returns its output."""
    words = ["sh", "-c", command] if isinstance(command, str) else [str(word) for word in command]
    done = subprocess.run(words, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE)
    if done.returncode:
        raise RuntimeError(f"{command}: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


def seconds(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


@dataclass
class Cost:
    cpu_seconds: float = 0
    peak_mib: float = 0


def peak_mib(process):
    """Read while it runs: the figure that `wait4` gives includes this program's memory."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) / 1024


def cpu_seconds(process):
    """Waits for it to end."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_utime + usage.ru_stime


class System:
    """An image and its mount point. As a context, it is formatted and mounted."""

    def __init__(self, name, work, size="4G", options="", prefix=(), mkfs_options=()):
        self.name, self.size, self.options = name, size, options
        self.prefix, self.mkfs_options = list(prefix), list(mkfs_options)
        self.image, self.dir = Path(work, f"{name}.img"), Path(work, name)
        self.daemon, self.cost = None, Cost()

    def __enter__(self):
        self.format()
        self.mount()
        return self

    def __exit__(self, failure, *_):
        if self.daemon:
            self.unmount(lazily=failure is not None)
        self.image.unlink()

    def format(self):
        self.dir.mkdir(exist_ok=True)
        if self.name == "satchel":
            run([SATCHEL, "mkfs", self.image, "--size", self.size])
        else:
            run(["truncate", "--size", self.size, self.image])
            maker = ["mkntfs", "-qQF"] if self.name == "ntfs-3g" else ["mkfs.ext4", "-qF"]
            run([*maker, *self.mkfs_options, self.image])

    def mount(self):
        program = {
            "satchel": [SATCHEL, "mount", "-f", "-o", self.options],
            "fuse2fs": ["fuse2fs", "-f"],
            "ntfs-3g": ["ntfs-3g", "-o", "no_detach,big_writes"],
            "ext4": ["mount", "-o", "loop,noinit_itable"],
        }[self.name]
        command = [*self.prefix, *program, self.image, self.dir]
        self.daemon = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        deadline = time.monotonic() + 30
        while not os.path.ismount(self.dir):
            if time.monotonic() > deadline:
                raise RuntimeError(f"{self.name} did not mount")
            time.sleep(0.001)

    def unmount(self, lazily=False):
        """Returns once the image is on the disk, so that putting work off gains nothing."""
        self.cost.peak_mib = max(self.cost.peak_mib, peak_mib(self.daemon))
        run(["umount", *(["--lazy"] if lazily else []), self.dir])
        self.cost.cpu_seconds += cpu_seconds(self.daemon)
        self.daemon = None
        run(["sync", self.image])

    def remount(self):
        self.unmount()
        self.mount()

    def shell(self, command):
        return run(command, cwd=self.dir)

    def info(self):
        return json.loads(run([SATCHEL, "info", self.dir, "--json"]))
