//! Who sends the requests: which process leads, and by how much.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

/// After so many requests more than the leader, another process takes its place.
const LONGEST_LEAD: u32 = 4;
/// So many requests in a row show that nobody else is using the mount.
const STREAK_ALONE: u32 = 64;
/// So many reads ahead in a row are of one long file, not of a few among small ones.
const READS_TO_STREAM: u32 = 16;
/// The leader is worth joining if it sends this many requests for each other one.
const LEADING_PER_OTHER: u64 = 2;

/// Workers may race here. That blurs the counts, which only guide a choice.
#[derive(Default)]
pub(super) struct Tally {
    leader: AtomicU32,
    lead: AtomicU32,
    streak: AtomicU32,
    reads_ahead: AtomicU32,
    leading: AtomicU64,
    other: AtomicU64,
}

/// The leader's requests in a period, and those that speak against joining it.
#[derive(Clone, Copy)]
pub(super) struct Counts {
    pub leading: u64,
    other: u64,
}

impl Counts {
    pub fn has_clear_leader(self) -> bool {
        self.leading >= self.other * LEADING_PER_OTHER
    }
}

impl Tally {
    /// Returns whether `pid` leads.
    pub fn count(&self, pid: u32) -> bool {
        let lead = self.lead.load(Relaxed);
        if self.leader() == pid {
            self.lead.store(LONGEST_LEAD.min(lead + 1), Relaxed);
            self.streak.store(self.streak.load(Relaxed).saturating_add(1), Relaxed);
            self.leading.fetch_add(1, Relaxed);
            return true;
        }
        match lead.checked_sub(1) {
            Some(lead) => self.lead.store(lead, Relaxed),
            None => self.leader.store(pid, Relaxed),
        }
        self.streak.store(0, Relaxed);
        self.count_against();
        false
    }

    /// Call this for each request of the leader.
    pub fn note_kind(&self, is_read_ahead: bool) {
        let reads = self.reads_ahead.load(Relaxed).saturating_add(1);
        self.reads_ahead.store(if is_read_ahead { reads } else { 0 }, Relaxed);
    }

    /// Whether the leader is reading a long file.
    pub fn is_streaming(&self) -> bool {
        self.reads_ahead.load(Relaxed) >= READS_TO_STREAM
    }

    pub fn count_against(&self) {
        self.other.fetch_add(1, Relaxed);
    }

    pub fn leader(&self) -> u32 {
        self.leader.load(Relaxed)
    }

    pub fn is_leader_alone(&self) -> bool {
        self.streak.load(Relaxed) >= STREAK_ALONE
    }

    /// Ends the period.
    pub fn take(&self) -> Counts {
        Counts { leading: self.leading.swap(0, Relaxed), other: self.other.swap(0, Relaxed) }
    }

    /// If the period has had a clear leader, starts another with that leader's last request.
    pub fn renew_if_clear(&self) -> bool {
        let (leading, other) = (self.leading.load(Relaxed), self.other.load(Relaxed));
        let is_clear = Counts { leading, other }.has_clear_leader();
        if is_clear {
            self.leading.store(1, Relaxed);
            self.other.store(0, Relaxed);
        }
        is_clear
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn clear_leader_of(pattern: &[u32]) -> Option<u32> {
        let tally = Tally::default();
        pattern.iter().cycle().take(1000).for_each(|pid| _ = tally.count(*pid));
        tally.take().has_clear_leader().then(|| tally.leader())
    }

    #[test]
    fn a_process_leads_however_its_requests_mix_with_a_few_others() {
        assert_eq!(clear_leader_of(&[7]), Some(7));
        assert_eq!(clear_leader_of(&[7, 7, 7, 8]), Some(7));
        assert_eq!(clear_leader_of(&[8, 9, 7, 7, 7, 7, 7, 7]), Some(7));
    }

    #[test]
    fn equal_processes_have_no_leader() {
        assert_eq!(clear_leader_of(&[7, 8]), None);
        assert_eq!(clear_leader_of(&[7, 7, 7, 8, 8, 8]), None);
        assert_eq!(clear_leader_of(&[5, 6, 7, 8]), None);
    }

    #[test]
    fn a_stream_is_many_reads_ahead_in_a_row() {
        let tally = Tally::default();
        for request in 0..1000 {
            tally.note_kind(request % READS_TO_STREAM != 0);
            assert!(!tally.is_streaming());
        }
        (0..READS_TO_STREAM).for_each(|_| tally.note_kind(true));
        assert!(tally.is_streaming());
    }

    #[test]
    fn the_next_process_soon_leads_and_is_alone_only_until_another_asks() {
        let tally = Tally::default();
        (0..1000).for_each(|_| _ = tally.count(7));
        assert!((0..LONGEST_LEAD + 2).any(|_| tally.count(8)));
        assert!(!tally.is_leader_alone());
        assert!((0..STREAK_ALONE).all(|_| tally.count(8)) && tally.is_leader_alone());
        assert!(!tally.count(7) && !tally.is_leader_alone());
    }
}
