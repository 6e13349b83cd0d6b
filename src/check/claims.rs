//! Who uses which blocks. It is kept as runs, so its size follows the extents and not the volume.

use super::walk::{Shape, Source};
use crate::format::{BlockNo, Run};

#[derive(Clone, Copy)]
pub(super) enum Use {
    Data,
    Unwritten,
    Metadata,
    /// Owned by nothing, but not to be reused before the repair is over.
    Evidence,
}

const USES: usize = 4;

#[derive(Default)]
pub(super) struct Claims {
    starts: [Vec<BlockNo>; USES],
    ends: [Vec<BlockNo>; USES],
}

/// Blocks that all have the same users. It lies within one group.
#[derive(Clone, Copy)]
pub(super) struct Segment {
    pub run: Run,
    users: [u32; USES],
}

impl Segment {
    pub fn users(self, how: Use) -> u64 {
        self.users[how as usize].into()
    }

    pub fn owners(self) -> u64 {
        self.users(Use::Data) + self.users(Use::Unwritten) + self.users(Use::Metadata)
    }

    pub fn is_owned(self) -> bool {
        self.owners() > 0
    }
}

impl Claims {
    /// `run` lies within the usable blocks of one group, or in a base, whose concern it then is.
    pub fn add(&mut self, run: Run, how: Use) {
        match self.ends[how as usize].last_mut() {
            _ if run.is_inherited() => {}
            Some(end) if *end == run.start => *end = run.end(),
            _ => {
                self.starts[how as usize].push(run.start);
                self.ends[how as usize].push(run.end());
            }
        }
    }

    pub fn add_tree(&mut self, source: &Source<'_>, shape: &Shape) {
        shape.blocks().for_each(|at| self.add(Run::new(at, 1), Use::Metadata));
        shape.gaps.iter().for_each(|gap| self.add_damaged(source, gap.at));
    }

    /// If a block that a damaged pointer names were reused, the pointer could come to look sound.
    pub fn add_damaged(&mut self, source: &Source<'_>, at: BlockNo) {
        if at < source.device_end && source.geometry.validate_run(Run::new(at, 1)).is_ok() {
            self.add(Run::new(at, 1), Use::Evidence);
        }
    }

    /// All claimed blocks, in order.
    pub fn into_segments(mut self) -> Vec<Segment> {
        self.starts.iter_mut().chain(&mut self.ends).for_each(|edges| edges.sort_unstable());
        let mut starts = self.starts.each_ref().map(Vec::as_slice);
        let mut ends = self.ends.each_ref().map(Vec::as_slice);
        let mut segments = Vec::<Segment>::new();
        let (mut from, mut users) = (BlockNo(0), [0; USES]);
        while let Some(&at) = starts.iter().chain(&ends).filter_map(|edges| edges.first()).min() {
            let pass = |edges: &mut &[BlockNo]| {
                let count = edges.iter().take_while(|edge| **edge == at).count();
                *edges = &edges[count..];
                count as u32
            };
            let next = std::array::from_fn(|how| {
                users[how] + pass(&mut starts[how]) - pass(&mut ends[how])
            });
            if next != users {
                if users != [0; USES] {
                    segments.push(Segment { run: Run::between(from, at), users });
                }
                (from, users) = (at, next);
            }
        }
        segments
    }
}

/// The parts of `segments` that lie within `range`.
pub(super) fn segments_in(segments: &[Segment], range: Run) -> impl Iterator<Item = Segment> {
    let first = segments.partition_point(|segment| segment.run.end() <= range.start);
    segments[first..].iter().map_while(move |segment| {
        Some(Segment { run: segment.run.intersection(range)?, ..*segment })
    })
}

/// The parts of the sorted, disjoint `runs` that lie within `range`.
pub(super) fn runs_in(runs: &[Run], range: Run) -> impl Iterator<Item = Run> {
    let first = runs.partition_point(|run| run.end() <= range.start);
    runs[first..].iter().map_while(move |run| run.intersection(range))
}

/// Appends a run that starts no earlier than the last, and keeps `runs` disjoint.
pub(super) fn push_run(runs: &mut Vec<Run>, run: Run) {
    match runs.last_mut() {
        Some(last) if last.end() >= run.start => {
            *last = Run::between(last.start, last.end().max(run.end()))
        }
        _ => runs.push(run),
    }
}
