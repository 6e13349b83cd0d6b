use std::sync::Arc;

use super::{CheckOptions, check, sample};

#[test]
fn a_populated_volume_is_clean() {
    let report = check(Arc::new(sample::large().unwrap()), &CheckOptions { data: true }).unwrap();
    assert!(report.is_clean(), "{report:#?}");
    assert_eq!(report.orphans, 24);
}
