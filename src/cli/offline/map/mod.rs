//! `satchel map`.

mod drawing;

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::show::Output;
use super::{Action, Place};
use crate::cli::failure::{About, Outcome};
use crate::cli::text;
use crate::format::{BLOCK_BYTES, Extent, Inode};
use crate::store::{Access, Reader};
use crate::volume::Follow;
use crate::volume::survey::{Layout, Use, count_fragments, extents_of};

#[derive(clap::Args)]
#[group(skip)]
pub(in crate::cli) struct Args {
    /// List this file's extents, and mark them in the SVG
    path: Option<PathBuf>,
    /// Also draw the layout into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print JSON, with positions and lengths in blocks
    #[arg(long)]
    json: bool,
}

impl Action for Args {
    const ACCESS: Access = Access::Read;

    fn run(self, place: Place<'_>) -> Outcome<()> {
        let name = &crate::device::url::redact(place.file.unwrap_or(Path::new("memory")));
        let path = self.path.as_deref();
        let chosen = path.map(|path| place.find(path, Follow::Yes)).transpose()?;
        let survey = || {
            let chosen = chosen.as_ref().map(|file| file.number);
            Layout::survey(&place.volume().view(), chosen).about(name)
        };
        let layout = (path.is_none() || self.svg.is_some()).then(survey).transpose()?;
        if let Some((svg, layout)) = self.svg.as_ref().zip(layout.as_ref()) {
            place.ensure_is_not(svg)?;
            let mut title = text::escape_path(name.file_name().map_or(name.as_path(), Path::new));
            title.extend(path.map(|path| format!(": {}", text::escape_path(path))));
            std::fs::write(svg, drawing::as_svg(layout, &title)).about(svg)?;
        }
        Output::with(|output| match (path.zip(chosen.as_deref()), &layout) {
            (Some((path, file)), _) => {
                let view = place.volume().view();
                let extents = extents_of(&view, file).about(path)?;
                let fragments = count_fragments(view.geometry(), &extents);
                match self.json {
                    true => output.line(extents_as_json(path, file, &extents, fragments)),
                    false => list_extents(output, path, file, &extents, fragments),
                }
            }
            (None, Some(layout)) if self.json => output.line(layout_as_json(layout)),
            (None, Some(layout)) => {
                let wants_colour =
                    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
                output.line(drawing::for_terminal(layout, output.is_terminal && wants_colour))
            }
            (None, None) => Ok(()),
        })
    }
}

fn layout_as_json(layout: &Layout) -> Value {
    let mut totals = layout.totals();
    *totals.entry(Use::Free).or_default() += layout.geometry.end() - layout.end();
    for rare in [Use::Directories, Use::Indexes, Use::Data, Use::Shared, Use::Compressed] {
        totals.entry(rare).or_default();
    }
    let runs = layout.runs.iter();
    let runs =
        runs.map(|(run, usage)| json!({"start": run.start.0, "blocks": run.len, "use": usage}));
    json!({
        "block_size": BLOCK_BYTES,
        "total_blocks": layout.geometry.total_blocks,
        "blocks": totals,
        "uncompressed_bytes": layout.uncompressed_bytes,
        "fragmentation": layout.fragmentation,
        "runs": runs.collect::<Value>(),
    })
}

/// A slice counts for its share of its frame.
fn stored_bytes(extents: &[(Extent, u64)]) -> u64 {
    let stored = |Extent { run, slice, .. }: Extent| {
        slice.map_or(run.bytes(), |it| {
            (run.bytes() * u64::from(it.len)).div_ceil(it.frame_len.into())
        })
    };
    extents.iter().map(|(extent, _)| stored(*extent)).sum()
}

fn extents_as_json(path: &Path, file: &Inode, extents: &[(Extent, u64)], fragments: u64) -> Value {
    let listed = extents.iter().map(|(extent, owners)| {
        json!({
            "file_block": extent.first.0,
            "start": extent.run.start.local().0,
            "depth": extent.run.start.depth(),
            "blocks": extent.blocks(),
            "shared": *owners > 1,
            "frame": extent.slice.map(|slice| json!({
                "blocks": extent.run.len,
                "uncompressed_bytes": slice.frame_len,
                "offset": slice.offset,
                "bytes": slice.len,
            })),
            "unwritten": extent.unwritten,
        })
    });
    json!({
        "path": path.to_string_lossy(),
        "block_size": BLOCK_BYTES,
        "size": file.apparent_size(),
        "stored_bytes": stored_bytes(extents),
        "inline": file.is_inline(),
        "fragments": fragments,
        "extents": listed.collect::<Value>(),
    })
}

fn list_extents(
    output: &mut Output,
    path: &Path,
    file: &Inode,
    extents: &[(Extent, u64)],
    fragments: u64,
) -> Outcome<()> {
    output.name(super::place::bytes(path))?;
    if file.is_dir() {
        return output
            .line(format_args!(": a directory; entries: {}, blocks: {}", file.size, file.blocks));
    } else if file.is_inline() {
        return output.line(format_args!(": {} bytes, inside its inode; extents: 0", file.size));
    }
    let (size, count) = (file.size, extents.len());
    let is_compressed = extents.iter().any(|(extent, _)| extent.slice.is_some());
    let stored = if is_compressed {
        format!(", stored in {}", stored_bytes(extents))
    } else {
        String::new()
    };
    output
        .line(format_args!(": {size} bytes{stored}; extents: {count}, fragments: {fragments}"))?;
    output.line(format_args!("{:>14}{:>14}{:>10}", "file block", "image block", "blocks"))?;
    extents.iter().try_for_each(|(extent @ Extent { first, run, .. }, owners)| {
        let note = match (extent.unwritten, extent.slice, owners) {
            _ if run.is_inherited() => format!("  in base {}", run.start.depth()),
            (true, ..) => "  unwritten".to_owned(),
            (_, Some(slice), _) => {
                format!("  compressed, at byte {} of a frame of {} blocks", slice.offset, run.len)
            }
            (.., 2..) => format!("  shared by {owners}"),
            _ => String::new(),
        };
        output.line(format_args!(
            "{first:>14}{:>14}{:>10}{note}",
            run.start.local(),
            extent.blocks()
        ))
    })
}
