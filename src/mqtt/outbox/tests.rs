use std::fs;
use std::path::Path;

use tempfile::tempdir;

use super::*;

const FILE_NAME: &str = "outbox-site.sqlite";
const CAPACITY: u64 = 256 << 10;

fn open(directory: &Path) -> (Store, Arc<MqttHealth>) {
    let health = Arc::<MqttHealth>::default();
    let mut store = Store::open(directory.join(FILE_NAME), CAPACITY, Arc::clone(&health));
    store.count();
    (store, health)
}

fn put(store: &mut Store, kind: Kind, ids: std::ops::Range<i64>) {
    let mut records = Memory::default();
    ids.for_each(|id| {
        records.insert(Record {
            id,
            kind,
            battery: "slot".into(),
            payload: format!("\"{id:0600}\""),
        })
    });
    store.put(records);
}

fn ids(store: &mut Store, kind: Kind) -> Vec<i64> {
    let mut ids = Vec::new();
    loop {
        match store.fetch(kind, ids.last().copied().unwrap_or(i64::MIN)) {
            records if records.is_empty() => return ids,
            records => ids.extend(records.iter().map(|record| record.id)),
        }
    }
}

/// Format 1, as its release wrote it. Every later release must open this whole.
#[test]
fn a_format_1_file_opens_whole() {
    let directory = tempdir().unwrap();
    let file = rusqlite::Connection::open(directory.path().join(FILE_NAME)).unwrap();
    file.execute_batch(
        "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; PRAGMA application_id = 1128419160; PRAGMA user_version = 1;
         CREATE TABLE events (id INTEGER PRIMARY KEY, battery TEXT NOT NULL, payload TEXT NOT NULL);
         CREATE TABLE readings (id INTEGER PRIMARY KEY, battery TEXT NOT NULL, payload TEXT NOT NULL);
         INSERT INTO events VALUES (8, 'slot-1', '{\"type\":\"online\"}');
         INSERT INTO readings VALUES (7, 'slot-1', '{\"seq\":1}');",
    )
    .unwrap();
    drop(file);
    let (mut store, _) = open(directory.path());
    let record = |id, kind, payload: &str| {
        vec![Record {
            id,
            kind,
            battery: "slot-1".into(),
            payload: payload.to_owned(),
        }]
    };
    assert_eq!(
        store.fetch(Kind::Event, 0),
        record(8, Kind::Event, "{\"type\":\"online\"}")
    );
    assert_eq!(
        store.fetch(Kind::Reading, 0),
        record(7, Kind::Reading, "{\"seq\":1}")
    );
    assert_eq!(store.last_id(), 8);
}

#[test]
fn at_the_cap_the_oldest_readings_go_first_and_events_last() {
    let directory = tempdir().unwrap();
    let (mut store, health) = open(directory.path());
    put(&mut store, Kind::Event, 0..10);
    (1..100).for_each(|batch| put(&mut store, Kind::Reading, batch * 10..batch * 10 + 10));
    let dropped = health.dropped_at_cap.readings.get() as i64;
    assert_eq!(
        ids(&mut store, Kind::Reading),
        Vec::from_iter(10 + dropped..1000)
    );
    assert_eq!(
        (
            ids(&mut store, Kind::Event).len(),
            health.dropped_at_cap.events.get()
        ),
        (10, 0)
    );
    let on_disk: u64 = fs::read_dir(directory.path())
        .unwrap()
        .map(|entry| entry.unwrap().metadata().unwrap().len())
        .sum();
    assert!(
        dropped > 0 && (CAPACITY / 2..=CAPACITY).contains(&on_disk),
        "{on_disk} bytes"
    );

    put(&mut store, Kind::Event, 1000..1500);
    assert_eq!(
        (
            ids(&mut store, Kind::Reading).len(),
            ids(&mut store, Kind::Event).pop()
        ),
        (0, Some(1499))
    );
    assert_eq!(
        health.dropped_at_cap.events.get() + health.outbox_messages.get(),
        510
    );
}

#[test]
fn a_file_that_turns_out_damaged_is_set_aside_and_a_new_one_is_used() {
    let directory = tempdir().unwrap();
    put(&mut open(directory.path()).0, Kind::Reading, 0..100);
    let path = directory.path().join(FILE_NAME);
    let mut bytes = fs::read(&path).unwrap();
    let quote = bytes
        .windows(4)
        .rposition(|window| window == b"\"000")
        .unwrap();
    bytes[quote] = b'?';
    fs::write(&path, &bytes).unwrap();

    let (mut store, health) = open(directory.path());
    ids(&mut store, Kind::Reading);
    put(&mut store, Kind::Reading, 100..101);
    assert_eq!(
        (ids(&mut store, Kind::Reading), health.outbox_problem.get()),
        (vec![100], None)
    );
    let aside = fs::read_dir(directory.path())
        .unwrap()
        .map(|entry| entry.unwrap().path());
    assert!(
        aside
            .filter(|path| path.to_string_lossy().contains("damaged"))
            .any(|path| fs::read(path).unwrap() == bytes)
    );
}

#[test]
fn a_newer_format_or_a_second_gateway_leaves_the_file_alone_and_uses_memory() {
    let directory = tempdir().unwrap();
    let check = |expected: &str| {
        let before = fs::read(directory.path().join(FILE_NAME)).unwrap();
        let (mut store, health) = open(directory.path());
        put(&mut store, Kind::Reading, 0..3);
        assert_eq!(ids(&mut store, Kind::Reading), [0, 1, 2]);
        assert!(health.outbox_problem.get().unwrap().contains(expected));
        assert_eq!(fs::read(directory.path().join(FILE_NAME)).unwrap(), before);
    };
    let first = open(directory.path());
    check("another process");
    drop(first);
    rusqlite::Connection::open(directory.path().join(FILE_NAME))
        .unwrap()
        .pragma_update(None, "user_version", 2)
        .unwrap();
    check("format 2");
}

#[test]
fn without_a_disk_memory_is_bounded_and_is_saved_once_there_is_one() {
    let directory = tempdir().unwrap();
    let data = directory.path().join("data");
    fs::write(&data, "a file in the folder's place").unwrap();
    let (mut store, health) = open(&data);
    put(&mut store, Kind::Event, 0..1);
    put(&mut store, Kind::Reading, 1..10_000);
    assert!(health.dropped_at_cap.readings.get() > 0 && health.outbox_bytes.get() <= 4 << 20);
    fs::remove_file(&data).unwrap();
    store.close();
    let (mut store, _) = open(&data);
    assert_eq!(
        (
            ids(&mut store, Kind::Event),
            ids(&mut store, Kind::Reading).pop()
        ),
        (vec![0], Some(9999))
    );
}

#[test]
fn a_burst_larger_than_the_memory_bound_loses_nothing_while_the_disk_works() {
    let (directory, health) = (tempdir().unwrap(), Arc::<MqttHealth>::default());
    let mut outbox = Outbox::open(
        directory.path().join(FILE_NAME),
        64 << 20,
        Arc::clone(&health),
    )
    .unwrap();
    for _ in 0..8000 {
        let record = outbox.record(Kind::Reading, "slot".into(), format!("\"{:0700}\"", 0));
        outbox.put(record);
    }
    outbox.close();
    assert_eq!(
        (
            health.dropped_at_cap.readings.get(),
            ids(&mut open(directory.path()).0, Kind::Reading).len()
        ),
        (0, 8000)
    );
}
