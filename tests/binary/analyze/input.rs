//! Files as people have them.

use serde_json::json;

use super::{analyze, columns, events, readings, time};

fn charge(seconds: std::ops::RangeInclusive<u64>) -> String {
    readings(seconds, |_| json!({ "current_a": 36 }))
}

#[test]
fn bad_lines_are_named_and_change_nothing_else() {
    let long = "x".repeat(3 << 20);
    let bad = [
        ("hello", "not a JSON object"),
        (r#"{"battery": "a"}"#, "missing field `time`"),
        (r#"{"battery": "a", "time": "yesterday"}"#, "write it like"),
        (
            r#"{"battery": "a", "time": "2026-03-01T00:00:00+é"}"#,
            "write it like",
        ),
        (
            r#"{"battery": "a", "time": "2026-03-01T00:00:07Z"}"#,
            "sort the file",
        ),
        (r#"{"battery": "a", "ti"#, "EOF"),
        (&long, "longer than 1 MiB"),
    ];
    let lines = bad.map(|(line, _)| format!("{line}\n")).concat();
    let (status, stdout, stderr) = analyze(charge(0..=49) + &lines + &charge(50..=100), &[]);
    assert_eq!((status, stdout), (Some(0), analyze(charge(0..=100), &[]).1));
    for (number, (_, why)) in (51..).zip(bad) {
        let place = format!("line {number}: ");
        assert!(
            stderr
                .lines()
                .any(|line| line.contains(&place) && line.contains(why)),
            "{stderr}"
        );
    }
    assert!(
        stderr.contains("100/100") && stderr.ends_with("7 bad lines\n"),
        "{stderr}"
    );
}

#[test]
fn other_ways_of_saving_give_the_same_result() {
    let plain = charge(0..=100);
    let event = format!(
        "{}\n",
        json!({ "battery": "a", "time": time(500), "type": "online" })
    );
    let expected = analyze(&plain, &[]);
    assert!(
        expected.1.contains("charge of 1.00 Ah in 1m 40s"),
        "{expected:?}"
    );
    for variant in [
        format!("\u{FEFF}{}", plain.replace('\n', "\r\n\r\n")),
        plain.replace('{', "cellbridge/site/a/state {"),
        plain
            .lines()
            .map(|line| format!("{line}\n{line}\n"))
            .collect(),
        plain.replace("T00:", "T08:").replace('Z', "+08:00"),
        plain
            .replace("03-01T00:", "02-28T19:")
            .replace('Z', "-0500"),
        plain.replace('T', " ").replace(".000Z", ""),
        event + &plain,
    ] {
        assert_eq!(analyze(&variant, &[]), expected, "{}", &variant[..100]);
    }
}

#[test]
fn batteries_are_kept_apart() {
    let content = readings(0..=201, |second| match second % 2 {
        0 => json!({ "current_a": 18 }),
        _ => json!({ "battery": "b", "current_a": -36 }),
    });
    let records = columns(
        &events(&content, &["record"]),
        &["battery", "direction", "ah"],
    );
    assert_eq!(records, json!([["a", "charge", 1], ["b", "discharge", 2]]));
}

#[test]
fn one_wrong_date_does_not_hide_the_rest() {
    let content = charge(0..=100) + &charge(9_000_000..=9_000_000) + &charge(101..=201);
    let (_, stdout, stderr) = analyze(content, &[]);
    assert!(
        stdout.contains("charged     2.00 Ah") && stderr.contains("line 103"),
        "{stdout}{stderr}"
    );
}

#[test]
fn a_file_without_readings_is_an_error_that_names_the_fix() {
    for (content, status, advice) in [
        (&b""[..], 1, "a line should be like"),
        (b"time,volts\n", 1, "a line should be like"),
        (b"\xFF\xFE{\0", 2, "save it as UTF-8"),
        (b"\x1F\x8B\x08", 2, "unpack it"),
    ] {
        let (seen, _, stderr) = analyze(content, &[]);
        assert!(seen == Some(status) && stderr.contains(advice), "{stderr}");
    }
}
