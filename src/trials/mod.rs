//! Trials of the whole library: against a model, under power loss, and on failing devices.

pub(crate) mod power;
