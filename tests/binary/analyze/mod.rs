//! `analyze` on made-up readings, of which the right results can be worked out by hand.

mod findings;
mod input;
mod records;

use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::support::cellbridge;

fn time(second: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(1_772_323_200 + second);
    humantime::format_rfc3339_millis(time).to_string()
}

/// One line for each of those seconds, with the keys that `values` gives for it.
fn readings(
    seconds: impl IntoIterator<Item = u64>,
    mut values: impl FnMut(u64) -> Value,
) -> String {
    let line = |second| {
        let mut reading = json!({ "battery": "a", "time": time(second) });
        let values = values(second).as_object().unwrap().clone();
        reading.as_object_mut().unwrap().extend(values);
        format!("{reading}\n")
    };
    seconds.into_iter().map(line).collect()
}

/// The exit status, stdout and stderr.
fn analyze(content: impl AsRef<[u8]>, flags: &[&str]) -> (Option<i32>, String, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    cellbridge(&[&["analyze", file.path().to_str().unwrap()], flags].concat())
}

fn events(content: &str, types: &[&str]) -> Vec<Value> {
    let (status, stdout, stderr) = analyze(content, &["--json"]);
    assert!(
        status == Some(0) && !stderr.contains("bad line"),
        "{stderr}"
    );
    let all = stdout
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    all.filter(|event| types.iter().any(|&kind| event["type"] == kind))
        .collect()
}

/// The values of those keys, for each event.
fn columns(events: &[Value], keys: &[&str]) -> Value {
    let row = |event: &Value| {
        keys.iter()
            .map(|&key| event[key].clone())
            .collect::<Value>()
    };
    events.iter().map(row).collect()
}
