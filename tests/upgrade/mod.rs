//! What a release stored opens whole, and its instances work beside today's.

mod from_version_1;
mod from_version_2;
mod v1;

use crate::support::repository;

const RELEASED: [(&str, &str); 5] = [
    ("0001_log.sql", "c9c5af68b69dab52"),
    ("0002/log.sql", "d7393c2b059662d0"),
    ("0002/shapes.sql", "b41f1af065344aaf"),
    ("0002/tables.sql", "c4beb4d0a83b563a"),
    ("0002/wal.sql", "0154d6c3b9cefe68"),
];

#[test]
fn a_released_migration_is_never_edited() {
    let hash = |file: &str| blake3::hash(&std::fs::read(repository("migrations").join(file)).unwrap()).to_hex();
    let found = RELEASED.map(|(file, _)| format!("{file} {:.16}", hash(file)));
    assert_eq!(found, RELEASED.map(|(file, hash)| format!("{file} {hash}")), "add a new migration instead");
    assert_eq!(std::fs::read_dir(repository("migrations/0002")).unwrap().count(), 4);
}
