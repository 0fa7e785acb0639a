//! Crashes, files that cannot be used, and files of earlier releases.

use std::fs;

use rusqlite::Connection;

use super::*;

#[test]
fn a_crash_keeps_what_was_saved_and_the_discharge_that_was_under_way() {
    let mut site = Site::new(LARGE);
    site.read(&pack("A", 50, -5), 12, 10_000);
    let (serial, record) = site.analyzer.unfinished_record().unwrap();
    site.history()
        .add_unfinished(&Arc::from("slot"), serial, &record);
    site.save();
    assert_eq!(site.record_count(Owner::Pack("A")), 0);
    site.read(&pack("A", 49, -5), 6, 10_000);
    for _ in 0..2 {
        site.open(LARGE);
        assert_eq!(site.volts(0, HOUR), [(0, 50.0), (1, 50.0)]);
        assert_eq!(site.record_count(Owner::Pack("A")), 1);
    }
}

#[test]
fn a_damaged_file_is_set_aside_and_a_new_one_is_started() {
    let mut site = Site::closed();
    fs::write(site.path(), [0x55; 9000]).unwrap();
    site.open(LARGE);
    site.read(&resting(50), 1, MINUTE);
    site.save();
    site.open(LARGE);
    assert_eq!(site.volts(0, HOUR), [(0, 50.0)]);
    let files = fs::read_dir(site.folder.path())
        .unwrap()
        .map(|it| it.unwrap().path());
    let aside = Vec::from_iter(files.filter(|it| it.to_string_lossy().contains(".damaged-")));
    assert_eq!(fs::read(&aside[0]).unwrap(), [0x55; 9000]);
}

#[test]
fn a_changed_byte_is_a_gap_and_never_a_wrong_value() {
    let mut site = Site::new(LARGE);
    site.read(&resting(50), 2, MINUTE);
    site.history.take().unwrap().close();
    let file = Connection::open(site.path()).unwrap();
    let query = "SELECT summary FROM recent WHERE id = 1";
    let mut bytes: Vec<u8> = file.query_row(query, [], |row| row.get(0)).unwrap();
    bytes[4] ^= 1;
    file.execute("UPDATE recent SET summary = ? WHERE id = 1", [bytes])
        .unwrap();
    drop(file);
    site.open(LARGE);
    assert_eq!(site.volts(0, HOUR), [(1, 50.0)]);
}

#[test]
fn a_file_of_a_newer_release_is_left_alone_and_history_stays_in_memory() {
    let mut site = Site::new(LARGE);
    site.history.take().unwrap().close();
    Connection::open(site.path())
        .unwrap()
        .pragma_update(None, "user_version", 99)
        .unwrap();
    let before = fs::read(site.path()).unwrap();
    site.open(LARGE);
    site.read(&resting(50), 1, MINUTE);
    assert!(!site.history().save());
    assert!(site.health.problem.get().unwrap().contains("format 99"));
    assert_eq!(site.volts(0, HOUR), [(0, 50.0)]);
    assert_eq!(fs::read(site.path()).unwrap(), before);
}

/// Every later release must open this whole. Never change the file.
#[test]
fn a_format_1_file_opens_whole() {
    let mut site = Site::closed();
    Connection::open(site.path())
        .unwrap()
        .execute_batch(include_str!("format-1.sql"))
        .unwrap();
    site.clock += 2 * HOUR;
    site.open(LARGE);
    assert_eq!(site.volts(0, DAY), [(0, 50.0), (1, 51.0), (62, 52.0)]);
    assert_eq!(
        site.history().totals("slot").counted,
        [Some(1.5), Some(2.5), None, None]
    );
    let read = |file: &crate::archive::File| {
        Ok((
            file.records(Owner::Pack("A"), 0..=i64::MAX, 10)?,
            file.curves(1)?,
            file.pack("A")?,
        ))
    };
    let (records, curves, pack) = site.history().read(read).unwrap();
    let starts = Vec::from_iter(records.iter().map(|it| it.start - START));
    assert_eq!(starts, [62 * MINUTE, 0]);
    assert!(records[1].json.contains(r#""peak_current_a":5,"#));
    assert_eq!(curves.unwrap()[0].millivolts[15], Some(3140));
    assert_eq!(pack.unwrap().visit_count, 2);
}
