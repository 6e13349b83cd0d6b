"""The speed-ups as a bar chart in SVG, on a logarithmic scale."""

import math

SERIES = [("satchel", "#c2571a"), ("kernel ext4", "#7d8b99")]
WIDTH, LEFT, TOP, ROW, BAR = 720, 100, 62, 30, 11
LOWEST, HIGHEST = 0.5, 64


def x_of(ratio):
    return LEFT + (WIDTH - LEFT - 40) * math.log(min(max(ratio, LOWEST), HIGHEST) / LOWEST, HIGHEST / LOWEST)


def text(x, y, words, anchor="start"):
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{words}</text>'


def box(x, y, width, colour):
    return f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{BAR}" fill="{colour}"/>'


def draw(speed_ups):
    bottom = TOP + ROW * len(speed_ups)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{bottom + 28}" font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="white"/>',
        text(LEFT, 20, "Speed-up over the faster of fuse2fs and ntfs-3g"),
    ]
    for index, (name, colour) in enumerate(SERIES):
        parts += [box(LEFT + 100 * index, 32, BAR, colour), text(LEFT + 100 * index + 16, 42, name)]
    for tick in (2**power for power in range(7)):
        parts += [f'<path d="M{x_of(tick):.0f} {TOP - 6}V{bottom}" stroke="#ddd"/>', text(x_of(tick), bottom + 16, f"{tick}x", "middle")]
    for line, (workload, ratios) in enumerate(speed_ups.items()):
        parts.append(text(LEFT - 8, TOP + ROW * line + 16, workload, "end"))
        for index, (ratio, (_, colour)) in enumerate(zip(ratios, SERIES)):
            start, end = sorted([x_of(1), x_of(ratio)])
            y = TOP + ROW * line + (BAR + 1) * index
            parts += [box(start, y, end - start, colour), text(end + 4, y + 10, f"{ratio:.1f}")]
    return "\n".join([*parts, "</svg>\n"])
