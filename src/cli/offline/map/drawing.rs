//! A layout as a picture, in a terminal and as SVG.

use std::fmt::Write;

use crate::cli::size;
use crate::format::BLOCK_BYTES;
use crate::format::{BlockNo, Run};
use crate::volume::survey::{Layout, Use};

const TERMINAL_COLUMNS: usize = 64;
const TERMINAL_ROWS: usize = 16;

const SVG_COLUMNS: usize = 400;
const SVG_ROWS: usize = 20;
const CELL_WIDTH: usize = 2;
const ROW_HEIGHT: usize = 14;
const LINE_HEIGHT: usize = 22;
const LEFT: usize = 90;
const TOP: usize = 48;
const LEGEND_COLUMNS: usize = 4;

struct Look {
    name: &'static str,
    letter: char,
    /// Among a terminal's 256.
    terminal_colour: u8,
    colour: &'static str,
}

/// Colours that stay apart for the colour-blind too.
fn look(usage: Use) -> Look {
    let (name, letter, terminal_colour, colour) = match usage {
        Use::Superblock => ("superblock", 'S', 196, "#000000"),
        Use::Journal => ("journal", 'J', 214, "#e69f00"),
        Use::Bitmaps => ("bitmaps", 'B', 166, "#d55e00"),
        Use::InodeTable => ("inode table", 'I', 25, "#08457e"),
        Use::Directories => ("directories", 'D', 35, "#009e73"),
        Use::Indexes => ("indexes", 'X', 227, "#f0e442"),
        Use::Data => ("data", '#', 74, "#7cc4ee"),
        Use::Shared => ("shared data", '=', 175, "#cc79a7"),
        Use::Compressed => ("compressed", 'Z', 31, "#0072b2"),
        Use::Free => ("free", '.', 244, "#ececec"),
        Use::Chosen => ("this file", '@', 129, "#7b2cbf"),
    };
    Look { name, letter, terminal_colour, colour }
}

fn show_blocks(blocks: u64) -> String {
    size::show(blocks * BLOCK_BYTES)
}

fn figures(layout: &Layout, cell_blocks: u64) -> Vec<String> {
    let counts = layout.fragmentation;
    let percent = 100.0 * counts.fragmented_files as f64 / counts.files.max(1) as f64;
    let mut lines = vec![
        format!(
            "Shown: the first {} of {}, at {} a cell. The rest is free.",
            show_blocks(layout.end().0),
            show_blocks(layout.geometry.total_blocks),
            show_blocks(cell_blocks)
        ),
        format!(
            "Files: {} with data blocks, in {} fragments; {} fragmented ({percent:.1}%).",
            counts.files, counts.fragments, counts.fragmented_files
        ),
        format!(
            "Free space: {} gaps, the longest {}.",
            counts.free_runs,
            show_blocks(counts.longest_free_run)
        ),
    ];
    lines.extend(layout.totals().get(&Use::Compressed).map(|blocks| {
        format!(
            "Compressed: {}.",
            size::show_compression(blocks * BLOCK_BYTES, layout.uncompressed_bytes)
        )
    }));
    lines
}

/// Cuts a layout into at most `most` equal cells. Returns the blocks in a cell, and for each
/// its main use. Metadata counts for more than its size, or it would seldom be seen.
fn cells(layout: &Layout, most: u64) -> (u64, Vec<Use>) {
    let blocks = layout.end().0.div_ceil(most).max(1);
    let mut weights =
        vec![[(0, Use::Free); Use::Chosen as usize + 1]; layout.end().0.div_ceil(blocks) as usize];
    for (run, usage) in &layout.runs {
        let factor = match usage {
            Use::Superblock | Use::Chosen => blocks,
            Use::Bitmaps => 8,
            Use::InodeTable | Use::Directories | Use::Indexes => 4,
            Use::Journal | Use::Data | Use::Shared | Use::Compressed | Use::Free => 1,
        };
        for cell in run.start.0 / blocks..run.end().0.div_ceil(blocks) {
            let part = run.intersection(Run::new(BlockNo(cell * blocks), blocks));
            let weight = &mut weights[cell as usize][*usage as usize];
            *weight = (weight.0 + factor * part.map_or(0, |part| part.len), *usage);
        }
    }
    (blocks, weights.iter().filter_map(|cell| cell.iter().max()).map(|main| main.1).collect())
}

pub(super) fn for_terminal(layout: &Layout, in_colour: bool) -> String {
    let paint = |cells: &[Use]| {
        let Look { letter, terminal_colour, .. } = look(cells[0]);
        let letters = letter.to_string().repeat(cells.len());
        if in_colour { format!("\x1b[38;5;{terminal_colour}m{letters}\x1b[0m") } else { letters }
    };
    let (cell_blocks, cells) = cells(layout, (TERMINAL_COLUMNS * TERMINAL_ROWS) as u64);
    let mut text = String::new();
    for (index, row) in cells.chunks(TERMINAL_COLUMNS).enumerate() {
        let start = show_blocks((index * TERMINAL_COLUMNS) as u64 * cell_blocks);
        let row: String = row.chunk_by(|a, b| a == b).map(paint).collect();
        let _ = writeln!(text, "{start:>11}  {row}");
    }
    text.push('\n');
    for (usage, blocks) in layout.totals() {
        let _ = writeln!(
            text,
            "{} {:<12}{:>12}",
            paint(&[usage]),
            look(usage).name,
            show_blocks(blocks)
        );
    }
    text + "\n" + &figures(layout, cell_blocks).join("\n")
}

/// `title` must hold no control characters.
pub(super) fn as_svg(layout: &Layout, title: &str) -> String {
    let title = title.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let (cell_blocks, cells) = cells(layout, (SVG_COLUMNS * SVG_ROWS) as u64);
    let mut body =
        format!("<text x='{LEFT}' y='30' font-size='16' font-weight='bold'>{title}</text>\n");
    let rectangle = |x: usize, y: usize, width: usize, usage: Use| {
        let (height, colour) = (ROW_HEIGHT - 2, look(usage).colour);
        format!("<rect x='{x}' y='{y}' width='{width}' height='{height}' fill='{colour}'/>\n")
    };
    let mut y = TOP;
    for (index, row) in cells.chunks(SVG_COLUMNS).enumerate() {
        let start = show_blocks((index * SVG_COLUMNS) as u64 * cell_blocks);
        let style = "font-size='10' text-anchor='end' fill='#666'";
        let _ = writeln!(body, "<text x='{}' y='{}' {style}>{start}</text>", LEFT - 8, y + 10);
        let mut x = LEFT;
        for alike in row.chunk_by(|a, b| a == b) {
            body += &rectangle(x, y, alike.len() * CELL_WIDTH, alike[0]);
            x += alike.len() * CELL_WIDTH;
        }
        y += ROW_HEIGHT;
    }
    y -= LINE_HEIGHT / 3;
    for (index, (usage, blocks)) in layout.totals().into_iter().enumerate() {
        y += if index % LEGEND_COLUMNS == 0 { LINE_HEIGHT } else { 0 };
        let x = LEFT + index % LEGEND_COLUMNS * SVG_COLUMNS * CELL_WIDTH / LEGEND_COLUMNS;
        body += &rectangle(x, y, ROW_HEIGHT - 2, usage);
        let (name, size) = (look(usage).name, show_blocks(blocks));
        let _ = writeln!(body, "<text x='{}' y='{}'>{name}, {size}</text>", x + 18, y + 11);
    }
    y += LINE_HEIGHT;
    for line in figures(layout, cell_blocks) {
        y += LINE_HEIGHT - 4;
        let _ = writeln!(body, "<text x='{LEFT}' y='{y}' fill='#444'>{line}</text>");
    }
    let (width, height) = (LEFT + SVG_COLUMNS * CELL_WIDTH + 24, y + LINE_HEIGHT);
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         viewBox='0 0 {width} {height}' font-family='sans-serif' font-size='13' \
         shape-rendering='crispEdges'>\n<title>{title}</title>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}
