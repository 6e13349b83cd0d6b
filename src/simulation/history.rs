//! The states that a volume has had, and for how long a crash may bring back each.
//!
//! Time is counted in positions of the device's recording.

use std::sync::Arc;

use super::Verdict;
use super::model::Model;
use super::tree_state::TreeState;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Crash {
    /// Loses nothing that was acknowledged.
    Kill,
    /// Loses nothing that was synced.
    PowerLoss,
}

#[derive(Clone)]
struct State {
    seen: Arc<(Model, TreeState)>,
    /// When the operation that made it first touched the device.
    from: usize,
    /// When a later state was acknowledged, and when one was synced.
    replaced: usize,
    outlived: usize,
}

impl State {
    fn may_follow(&self, crash: Crash, position: usize) -> bool {
        let until = if crash == Crash::Kill { self.replaced } else { self.outlived };
        (self.from..until).contains(&position)
    }
}

#[derive(Clone, Default)]
pub(super) struct History(Vec<State>);

impl History {
    pub fn push(&mut self, model: &Model, from: usize) {
        let model = model.closed();
        let state = model.state();
        let (replaced, outlived) = (usize::MAX, usize::MAX);
        self.0.push(State { seen: Arc::new((model, state)), from, replaced, outlived });
    }

    /// From `position` on, a crash of this kind must leave the newest state or a later one.
    pub fn promise(&mut self, crash: Crash, position: usize) {
        for state in self.0.iter_mut().rev().skip(1) {
            state.replaced = state.replaced.min(position);
            if crash == Crash::PowerLoss {
                state.outlived = state.outlived.min(position);
            }
        }
    }

    /// The state that `found` shows, if a crash at `position` may leave it.
    pub fn identify(&self, found: &TreeState, crash: Crash, position: usize) -> Verdict<&Model> {
        let allowed = || self.0.iter().rev().filter(|state| state.may_follow(crash, position));
        if let Some(state) = allowed().find(|state| state.seen.1 == *found) {
            return Ok(&state.seen.0);
        }
        if self.0.iter().any(|state| state.from <= position && state.seen.1 == *found) {
            return Err("promised work is lost".into());
        }
        let newest = allowed().next().ok_or("no state is allowed")?;
        let difference = found.ensure_is(&newest.seen.1).expect_err("they differ");
        Err(format!("a state that never was: {difference}").into())
    }

    /// The history with which a new recording starts, after a crash at `position`.
    pub fn resumed(&self, position: usize) -> History {
        let possible = self.0.iter().filter(|state| state.may_follow(Crash::PowerLoss, position));
        let restart = |state: &State| State {
            from: 0,
            replaced: usize::MAX,
            outlived: usize::MAX,
            ..state.clone()
        };
        History(possible.map(restart).collect())
    }
}
