//! Verification and repair, with their own reading of the invariants.
