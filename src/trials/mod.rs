//! The volume against a model, under power loss, faults and concurrency.
