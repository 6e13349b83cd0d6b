"""What a change to a base costs its layer."""

import shutil
import statistics
from pathlib import Path

from scale import ratio, row
from systems import SATCHEL, System, run, seconds

CHANGE_MODES = "chmod -R g+w ."


def one_byte(work, inputs):
    source = Path(work, "large")
    run(f"mkdir {source} && cat {inputs}/noise {inputs}/noise > {source}/file")
    with System("satchel", work, source=source, mkfs_options=["--no-compress"], is_layer=True) as system:
        before = system.image.stat().st_size
        system.shell("printf x | dd of=file bs=1 seek=500000000 conv=notrunc")
        run([SATCHEL, "umount", system.dir])
        system.daemon.wait()
        system.daemon = None
        row("Changing one byte of a base's 1 GiB file", f"adds {(system.image.stat().st_size - before) // 1024} KiB to the layer")
    shutil.rmtree(source)


def modes(work, environment, rounds):
    def on_layer():
        with System("satchel", work, source=environment, is_layer=True) as system:
            return seconds(system.shell, CHANGE_MODES) + seconds(system.unmount)

    def on_overlay():
        top = Path(work, "overlay")
        run(f"mkdir -p {top}/upper {top}/work {top}/mount")
        run(["fuse-overlayfs", "-o", f"lowerdir={environment},upperdir={top}/upper,workdir={top}/work", top / "mount"])
        took = seconds(run, f"(cd {top}/mount && {CHANGE_MODES}) && umount {top}/mount && sync -f {top}")
        shutil.rmtree(top)
        return took

    medians = map(statistics.median, zip(*((on_overlay(), on_layer()) for _ in range(rounds))))
    row("`chmod -R` of the environment, fuse-overlayfs over a plain directory against a layer", ratio(*medians, "ms", 1e3))
