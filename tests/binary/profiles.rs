//! Profiles from files, in every command and on every output.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::commissioning::{checked, simulate};
use crate::feed::{STANDBY, feed, last_written};
use crate::reload::pcs;
use crate::support::*;

const BUILT_IN: [&str; 4] = ["pace", "jk", "seplos", "eg4"];

/// A file for the first registers and coils of a Tower pack, whose bytes are the maker's own.
const OWN: &str = "maps_every_protection = true
read = [{ address = 0, count = 30 }, { function = 1, address = 0, count = 52 }]
[values]
voltage_v = { address = 0, scale = 0.01 }
soc_percent = { address = 2 }
temperature_probes_c = { address = 7, type = 'i16' }
[[alarms]]
function = 1
address = 1
count = 51
level = 'protection'
";

fn saved(folder: &TempDir, name: &str, text: impl AsRef<[u8]>) -> String {
    let path = folder.path().join(name);
    fs::write(&path, text).unwrap();
    path.display().to_string()
}

fn decoded(log: &str) -> String {
    let mut decode = Process::start(&["decode"], log.as_bytes());
    assert_eq!(decode.wait(), Some(0));
    decode.stdout()
}

#[test]
fn scan_read_and_decode_know_each_built_in_profile() {
    for name in BUILT_IN {
        let (_simulator, path) = simulate(&[name, "--instant"]);
        let (_, config, findings) = cellbridge(&["scan", &path, "--listen-for", "10ms"]);
        assert!(
            config.contains(&format!("profile = \"{name}\"")),
            "{findings}"
        );
        checked(&config);
        let (_, reading, log) =
            cellbridge(&["read", &path, "--profile", name, "--json", "--verbose"]);
        let reading: Value = serde_json::from_str(&reading).unwrap();
        assert_eq!(
            [&reading["status"], &reading["cell_count"]],
            [&json!("normal"), &json!(16)]
        );
        let explained = decoded(&log);
        assert!(
            explained.contains(&format!("{name} at address 1, as last heard")),
            "{explained}"
        );
        assert!(explained.contains(&format!("voltage {} V", reading["voltage_v"])));
    }
}

#[test]
fn a_listener_follows_each_and_serves_its_own_map() {
    for (name, function, cell_1) in [
        ("pace", 3, 15),
        ("jk", 3, 0x1200),
        ("seplos", 4, 0x1100),
        ("eg4", 3, 2),
    ] {
        let (_simulator, path) = simulate(&[name, "--with-master", "--no-alarms"]);
        let gateway = Gateway::start(&format!(
            "[[port]]\npath = '{path}'\nrole = 'listen'\n\
             battery = [{{ name = 'slot', profile = '{name}', native_unit_id = 9, stale_after = '60s' }}]"
        ));
        gateway.slot(|slot| {
            slot["status"] == "normal" && slot["cell_count"] == 16 && slot["voltage_v"].is_number()
        });
        let [high, low] = u16::to_be_bytes(cell_1);
        let answer = gateway.scada().call(9, &[function, high, low, 0, 1]);
        assert!(
            (3100..3500).contains(&u16::from_be_bytes([answer[2], answer[3]])),
            "{answer:?}"
        );
    }
}

#[test]
fn decode_says_when_the_values_do_not_tell_the_kind() {
    let log = [hex("01 03 00 00 00 02"), hex("01 03 04 14 F6 04 B0")]
        .map(|frame| String::from_iter(sealed(&frame).iter().map(|byte| format!("{byte:02X} "))));
    let explained = decoded(&log.join("\n"));
    assert!(
        explained.contains("address 1 may be pace or eg4") && !explained.contains(" V"),
        "{explained}"
    );
}

#[test]
fn a_protection_without_a_code_shows_and_stops_a_feed_and_a_reload_takes_a_changed_file() {
    let (folder, slot, pcs) = (
        TempDir::new().unwrap(),
        Slot::new(Contents::healthy()),
        pcs(),
    );
    let file = saved(&folder, "my-own-battery.toml", OWN);
    let gateway = Gateway::start(&(port(slot.path(), &file, "") + &feed(&pcs.path, "")));
    until("normal", || {
        last_written(&pcs).is_some_and(|words| words[..3] == [0xBBBB, 200, 400])
    });
    assert_eq!(gateway.online()["voltage_v"], 66.55);
    let name = gateway.scada().read(1, 200, 8).unwrap();
    assert_eq!(
        Vec::from_iter(name.iter().flat_map(|it| it.to_be_bytes())),
        b"my-own-battery\0\0"
    );
    assert_eq!(gateway.scada().read(1, 112, 4).unwrap(), name[..4]);

    slot.set(Contents::healthy().with(&[(7, 0x7FFF)]));
    until("standby without a temperature", || {
        last_written(&pcs) == STANDBY
    });
    slot.set(Contents::healthy().with_coils(&[4]));
    gateway.slot(|slot| slot["status"] == "standby");
    until("standby", || last_written(&pcs) == STANDBY);
    let alarm =
        json!({ "code": "other_protection", "level": "protection", "name": "bit 3 at address 1" });
    assert_eq!(gateway.online()["alarms"], json!([alarm]));
    assert_eq!(
        gateway.metric(r#"battery_alarm{battery="slot",code="other_protection"}"#),
        1.0
    );

    gateway.reload(&gateway.config());
    assert!(!gateway.online()["events"].to_string().contains("offline"));
    fs::write(&file, OWN.replace("scale = 0.01", "scale = 0.001")).unwrap();
    gateway.reload(&gateway.config());
    gateway.slot(|slot| slot["voltage_v"] == 6.66);
}

#[test]
fn a_printed_file_works_however_it_is_saved_and_its_mistakes_are_exit_2() {
    let (folder, text) = (
        TempDir::new().unwrap(),
        cellbridge(&["profiles", "seplos"]).1,
    );
    let check = |profile: &[u8], more: &str| {
        saved(&folder, "bms.toml", profile);
        let config = format!(
            "gateway.name = 'a'\n[[port]]\npath = 'a'\nbattery = [{{ name = 'slot', profile = 'bms.toml' }}{more}"
        );
        cellbridge(&["check", "--config", &saved(&folder, "site.toml", config)])
    };
    let utf_16 = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let (status, output, _) = check(
        &Vec::from_iter(utf_16.encode_utf16().flat_map(u16::to_le_bytes)),
        "]",
    );
    assert!(status == Some(0) && output.contains("19200"), "{output}");

    let line = 1 + text
        .lines()
        .position(|line| line.contains("0x1007"))
        .unwrap();
    let with_feed = format!("]\n{}", feed("b", ""));
    for (profile, more, words) in [
        (
            text.replace("0x1007", "0x1077"),
            "]",
            &*format!("bms.toml:{line}: values.cycle_count.address"),
        ),
        (
            text.replace("maps_every_protection = true", ""),
            &with_feed,
            "add maps_every_protection = true",
        ),
        (
            text.clone(),
            ", { name = 'b', profile = 'jk', address = 2 }]",
            "add `baud`",
        ),
        ("#".repeat(2 << 20), "]", "larger than 1 MiB"),
    ] {
        let (status, _, error) = check(profile.as_bytes(), more);
        assert!(status == Some(2) && error.contains(words), "{error}");
    }
}

#[test]
fn the_guides_example_decodes_its_log_and_can_be_simulated_and_scanned() {
    let guide =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/profiles.md")).unwrap();
    let block = |start| {
        guide
            .split_once(start)
            .unwrap()
            .1
            .split_once("```")
            .unwrap()
            .0
    };
    let folder = TempDir::new().unwrap();
    let (file, log) = (
        saved(&folder, "acme.toml", block("```toml\n")),
        saved(&folder, "log", block("```log\n")),
    );
    assert!(cellbridge(&["decode", &log]).1.contains("cannot be told"));
    let explained = cellbridge(&["decode", &log, "--profile", &file]).1;
    assert!(explained.contains(block("```text\n")), "{explained}");

    let (_simulator, path) = simulate(&[&file, "--instant"]);
    let config = cellbridge(&["scan", &path, "--profile", &file, "--listen-for", "10ms"]).1;
    assert!(checked(&config).contains("acme"), "{config}");
}
