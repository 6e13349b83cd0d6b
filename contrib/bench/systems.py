"""The file systems under test, behind one interface."""

import json
import os
import shutil
import stat
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

SATCHEL = os.environ.get("SATCHEL") or str(Path(__file__).resolve().parents[2] / "target/release/satchel")
PATIENCE = 1200
NOBODY = 65534


def processor():
    names = [line.split(":")[1].strip() for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    return f"{len(os.sched_getaffinity(0))} cores of {names[0] if names else os.uname().machine}, Linux {os.uname().release}"


def admit_plain_users(work, inputs):
    """Call this in a private mount namespace: it covers /dev/fuse with a node that anyone may open."""
    devices = Path(work, "dev")
    devices.mkdir()
    run(["mount", "-t", "tmpfs", "devices", devices])
    os.mknod(devices / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
    os.chmod(devices / "fuse", 0o666)
    run(["mount", "--bind", devices / "fuse", "/dev/fuse"])
    run(["umount", devices])
    shutil.copy(SATCHEL, Path(work, "satchel-command"))
    os.chmod(work, 0o1777)
    os.chmod(inputs, 0o755)


def as_user(user):
    """Keyword arguments for a subprocess."""
    return {} if user is None else {"user": user, "group": user, "extra_groups": [], "env": {"PATH": os.environ["PATH"], "HOME": "/"}}


def run(command, cwd=None, user=None):
    """Runs a list of words or a line of shell, and returns its output."""
    words = ["sh", "-c", command] if isinstance(command, str) else [str(word) for word in command]
    done = subprocess.run(words, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE, **as_user(user))
    if done.returncode:
        raise RuntimeError(f"{command}: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


def seconds(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def seconds_and_mib(work, command):
    report = Path(work, "peak-kib")
    return seconds(run, ["time", "-f", "%M", "-o", report, *command]), int(report.read_text()) / 1024


def await_mount(point):
    deadline = time.monotonic() + 30
    while f" {point} " not in Path("/proc/self/mounts").read_text():
        if time.monotonic() > deadline:
            raise RuntimeError(f"nothing was mounted at {point}")
        time.sleep(0.001)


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

    def __init__(self, name, work, size="4G", options="", mkfs_options=(), user=None, source=None, is_layer=False):
        """With `source`, the image is made of that directory. A layer has such an image as its base."""
        self.name, self.size, self.options = name, size, options
        self.mkfs_options, self.user, self.source = list(mkfs_options), user, source
        self.satchel = SATCHEL if user is None else Path(work, "satchel-command")
        self.image, self.dir = Path(work, f"{name}.img"), Path(work, name)
        self.base = Path(work, "base.img") if is_layer else None
        self.daemon, self.cost = None, Cost()

    def __enter__(self):
        self.format()
        self.mount()
        return self

    def __exit__(self, failure, *_):
        if self.daemon:
            self.unmount(lazily=failure is not None)
        self.image.unlink()
        self.dir.rmdir()
        if self.base:
            self.base.unlink()

    def format(self):
        run(["mkdir", self.dir], user=self.user)
        if self.name == "satchel":
            making = ["pack", self.source] if self.source else ["mkfs"]
            run([self.satchel, *making, self.base or self.image, "--size", self.size, *self.mkfs_options], user=self.user)
            if self.base:
                run(f"{self.satchel} seal {self.base} && {self.satchel} fork {self.base} {self.image}")
        elif self.name.startswith("squashfuse"):
            run(["mksquashfs", self.source, self.image, "-comp", "zstd", "-Xcompression-level", "3"])
        else:
            run(["truncate", "--size", self.size, self.image])
            maker = ["mkntfs", "-qQF"] if self.name == "ntfs-3g" else ["mkfs.ext4", "-qF"]
            run([*maker, *(["-d", self.source] if self.source else []), *self.mkfs_options, self.image])

    def mount(self):
        program = {
            "satchel": [self.satchel, "mount", "-f", "-o", self.options],
            "fuse2fs": ["fuse2fs", "-f"],
            "ntfs-3g": ["ntfs-3g", "-o", "no_detach,big_writes"],
            "ext4": ["mount", "-o", f"loop,noinit_itable,{self.options}"],
            "squashfuse": ["squashfuse", "-f"],
            "squashfuse_ll": ["squashfuse_ll", "-f"],
        }[self.name]
        command = [*program, self.image, self.dir]
        self.daemon = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **as_user(self.user))
        await_mount(self.dir)
        # This waits until it answers. A plain user's mount refuses root, but no sooner.
        os.path.ismount(self.dir)

    def unmount(self, lazily=False, flushes=True):
        """Returns once the image is on the disk, so that putting work off gains nothing."""
        self.cost.peak_mib = max(self.cost.peak_mib, peak_mib(self.daemon))
        run(["umount", *(["--lazy"] if lazily else []), self.dir])
        self.cost.cpu_seconds += cpu_seconds(self.daemon)
        self.daemon = None
        if flushes:
            run(["sync", self.image])

    def remount(self):
        self.unmount()
        self.mount()

    def shell(self, command):
        return run(f"cd {self.dir} && {{ {command}; }}", user=self.user)

    def info(self):
        return json.loads(run([SATCHEL, "info", self.dir, "--json"]))
