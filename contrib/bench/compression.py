"""Packed images beside SquashFS."""

import statistics
from pathlib import Path

from scale import MILLION, ratio, row
from systems import SATCHEL, System, run, seconds, seconds_and_mib
from workloads import print_row, race, start_table

MAKERS = {
    "`pack`": [SATCHEL, "pack", "{source}", "{image}"],
    "`pack --no-compress`": [SATCHEL, "pack", "--no-compress", "{source}", "{image}"],
    "mksquashfs": ["mksquashfs", "{source}", "{image}", "-comp", "zstd", "-Xcompression-level", "3"],
}


def compare(work, inputs, environment, rounds):
    image, noise = Path(work, "packed.img"), Path(inputs, "random")
    run(f"mkdir {noise} && ln {inputs}/noise {noise}")
    sources = {"numpy and pandas": environment, "/usr/include": "/usr/include", "512 MiB of random data": noise}

    def make(words, source):
        took = seconds(run, [word.format(source=source, image=image) for word in words]) + seconds(run, ["sync", image])
        mib = image.stat().st_size / 2**20
        image.unlink()
        return mib, took

    start_table("packing: MiB, seconds", *MAKERS)
    for title, source in sources.items():
        samples = zip(*([make(words, source) for words in MAKERS.values()] for _ in range(max(rounds, 5))))
        print_row(title, *("{:.1f}, {:.2f}".format(*map(statistics.median, zip(*column))) for column in samples))

    readers = {
        "compressed": {"name": "satchel"},
        "not compressed": {"name": "satchel", "mkfs_options": ["--no-compress"]},
        "squashfuse_ll": {"name": "squashfuse_ll"},
    }
    start_table("reading all of it cold", *readers)
    for title, source in list(sources.items())[:2]:
        columns = {name: lambda how=how: System(work=work, options="ro", source=source, **how) for name, how in readers.items()}
        medians, _ = race(columns, [("read", "cold", "tar -c . | cat > /dev/null")], max(rounds, 5))
        print_row(title, *(f"{taken:.2f}" for taken in medians["read"].values()))


def many_files(work, _):
    """The files differ, or they would all be stored as one."""
    image, archive = Path(work, "many.img"), Path(work, "many.tar")

    def costs(count):
        with open(archive, "wb") as output:
            for number in range(count):
                output.write(tar_member(f"{number // 1000}/file-{number}", f"{number}\n".encode().ljust(512, b"x")))
            output.write(bytes(1024))
        packing = seconds_and_mib(work, [SATCHEL, "pack", "--force", archive, image])
        run([SATCHEL, "pack", "--force", "--no-compress", archive, image])
        compacting = seconds_and_mib(work, [SATCHEL, "compact", "--compress", image])
        run([SATCHEL, "seal", image])
        forking = sorted(fork(work, image) for _ in range(21))[10]
        image.unlink()
        return packing, compacting, forking

    tiny, small, large = costs(10), costs(MILLION // 10), costs(MILLION)
    archive.unlink()
    for index, command in enumerate(["pack", "compact --compress"]):
        times = ratio(large[index][0], small[index][0], "s")
        row(f"`{command}` of 1,000,000 files against 100,000", f"{times}, in {large[index][1]:.0f} MiB")
    row("`fork` of 1,000,000 files against 10", f"{ratio(large[2][0], tiny[2][0], 'ms', 1e3)}; the layer has {large[2][1] // 1024} KiB")


def fork(work, base):
    layer = Path(work, "forked.img")
    cost = seconds(run, [SATCHEL, "fork", base, layer]), layer.stat().st_size
    layer.unlink()
    return cost


def tar_member(name, data):
    """The `tarfile` module would take most of the benchmark's time."""
    header = name.encode().ljust(100, b"\0") + b"0000644\0" + b"0000000\0" * 2 + b"%011o\0" % len(data) + b"0" * 11 + b"\0"
    return (header + b"%06o\0 0" % (sum(header) + 8 * ord(" ") + ord("0"))).ljust(512, b"\0") + data
