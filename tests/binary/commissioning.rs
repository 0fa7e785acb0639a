//! `scan`, `read`, `decode` and `simulate`.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

pub fn simulate(args: &[&str]) -> (Process, String) {
    let process = Process::start(&[&["simulate"], args].concat(), b"");
    let path = eventually("the simulator's port", || {
        Some(process.stdout().split('"').nth(1)?.to_owned())
    });
    (process, path)
}

/// What `check` says of a config.
pub fn checked(config: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, config).unwrap();
    let (status, output, error) = cellbridge(&["check", "--config", file.path().to_str().unwrap()]);
    assert_eq!(status, Some(0), "{error}\n{config}");
    output.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn scan_finds_each_profile_by_reading_alone_and_prints_a_config_that_check_accepts() {
    let (pack, mut module, (_pcs, pcs)) = (
        Pack::v1().plug_in(),
        Omara::new([3, 2]),
        simulate(&["pcs", "--tcp", "127.0.0.1:0"]),
    );
    module.registers.insert(0x1500, 2);
    let module = module.plug_in();
    let (status, config, findings) = cellbridge(&[
        "scan",
        &pack.path,
        &module.path,
        &pcs,
        "--address",
        "1-2",
        "--listen-for",
        "100ms",
    ]);
    assert_eq!(status, Some(0), "{findings}");
    for expected in [
        "9600 baud: tower at address 1, standard CRC; revision 1.1, KAM123456",
        "omara at address 2, omara CRC",
        "] 12/12",
    ] {
        assert!(findings.contains(expected), "no {expected} in {findings}");
    }
    let summary = checked(&config);
    for expected in [
        "tower-1 tower address 1",
        "omara-3 omara address 2 channel 2",
        "pcs-7 pcs address 1 channel 4",
    ] {
        assert!(summary.contains(expected), "no {expected} in {summary}");
    }
    assert_eq!([pack.writes(), module.writes()].concat().len(), 0);
}

#[test]
fn scan_stays_silent_where_another_master_is_talking() {
    let mut line = Pty::new();
    let mut scan = Process::start(&["scan", &line.path], b"");
    until("the scan's end", || {
        line.send(&hex(&makers::V2_ANALOG.join(" ")));
        scan.stdout().contains("unit_id")
    });
    assert!(
        scan.wait() == Some(0)
            && scan.stderr().contains("another master is talking")
            && line.is_silent()
    );
    assert!(checked(&scan.stdout()).contains("listen, 9600 8N1 tower-1 tower address 1"));
}

#[test]
fn scan_says_what_to_try_when_it_only_hears_its_own_echo() {
    let adapter = Device::new(|request| at_once(request.to_vec()));
    let (status, config, advice) = cellbridge(&[
        "scan",
        &adapter.path,
        "--listen-for",
        "0s",
        "--timeout",
        "100ms",
    ]);
    assert_eq!((status, &*config), (Some(1), ""));
    assert!(
        ["adapter echoes", "swap the A and B", "--all-bauds"]
            .iter()
            .all(|hint| advice.contains(hint)),
        "{advice}"
    );
}

#[test]
fn read_shows_a_table_or_the_model_and_watch_repeats() {
    let pack = Pack::v2().plug_in();
    let (status, table, error) = cellbridge(&["read", &pack.path]);
    assert!(
        status == Some(0)
            && table.contains("66.55 V")
            && table.contains("cell_undervoltage (cell 17)"),
        "{table}{error}"
    );
    let mut watch = Process::start(
        &[
            "read",
            &pack.path,
            "--profile",
            "Tower",
            "--json",
            "--watch",
            "--interval",
            "10ms",
        ],
        b"",
    );
    until("three readings", || watch.stdout().lines().count() > 3);
    assert_eq!(watch.end(Signal::SIGINT), Some(0));
    let third: Value = serde_json::from_str(watch.stdout().lines().nth(2).unwrap()).unwrap();
    assert!(
        third["seq"] == 3 && third["remaining_ah"] == 16.3,
        "{third}"
    );

    let silent = Device::new(|_| Vec::new());
    let (status, _, error) = cellbridge(&["read", &silent.path, "--profile", "pcs"]);
    assert!(
        status == Some(1) && error.contains("no answer") && error.contains("cellbridge scan"),
        "{error}"
    );
}

#[test]
fn read_and_decode_take_every_option_of_a_profile() {
    let contents = Contents::healthy().with(&[(4, 250), (7, 105)]);
    let (slot, request) = (Slot::new(contents.clone()), hex(makers::V2_ANALOG[0]));
    let log: String = [request.clone(), contents.answer(&request)]
        .concat()
        .iter()
        .map(|byte| format!("{byte:02X} "))
        .collect();
    let flags = [
        "--revision",
        "1.1",
        "--register-4",
        "discharge_current",
        "--negative-temperatures",
        "above_100",
    ];
    let commands = [
        vec!["read", slot.path(), "--profile", "tower", "--parity", "N"],
        vec!["decode"],
    ];
    for command in commands {
        let mut process = Process::start(
            &[&command[..], &flags, &["--current-scale", "2"]].concat(),
            log.as_bytes(),
        );
        assert_eq!(process.wait(), Some(0));
        let table = process
            .stdout()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ");
        for expected in [
            "Revision 1.1",
            "Current -5 A",
            "Highest cell temperature -5 °C",
        ] {
            assert!(table.contains(expected), "no {expected} in {table}");
        }
    }
}

#[test]
fn decode_reads_our_own_debug_log_of_an_echoing_line() {
    let (_simulator, path) = simulate(&["omara", "--blocks", "3", "--omara-crc", "--echo"]);
    let (_, reading, log) =
        cellbridge(&["read", &path, "--profile", "omara", "--json", "--verbose"]);
    let mut decode = Process::start(&["decode"], log.as_bytes());
    let volts = &serde_json::from_str::<Value>(&reading).unwrap()["voltage_v"];
    assert_eq!(decode.wait(), Some(0));
    assert!(
        [
            "(omara)",
            "OMARA's seed",
            ", 0 bad",
            &format!("voltage {volts} V")
        ]
        .iter()
        .all(|it| decode.stdout().contains(it))
    );
}

#[test]
fn the_simulators_faults_show_in_the_gateways_counters() {
    let (_simulator, path) = simulate(&[
        "pcs",
        "--instant",
        "--fault",
        "bitflip=0.2,truncate=0.2,foreign=0.2,wrong-count=0.2",
    ]);
    let gateway = Gateway::start(
        &port(&path, "pcs", "").replace("baud", "timeout = '50ms'\nmax_lateness = '50ms'\nbaud"),
    );
    until("each kind", || {
        ["crc", "truncated", "foreign", "mismatch"]
            .iter()
            .all(|kind| gateway.errors(kind) > 0.0)
    });
    gateway.online();
}

#[test]
fn each_command_has_examples_and_completions_know_it() {
    let completions = cellbridge(&["completions", "bash"]).1;
    for command in [
        "run", "check", "scan", "read", "decode", "get", "set", "map", "simulate", "health",
    ] {
        assert!(
            cellbridge(&[command, "--help"])
                .1
                .contains(&format!("  cellbridge {command} ")),
            "{command}"
        );
        assert!(
            completions.contains(&format!("cellbridge,{command})")),
            "{command}"
        );
    }
}
