//! What a profile file can say, and what a mistake in one is told.

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::model::Status;
use crate::profile::{NoReading, Setup, Table};
use crate::rtu::pdu;
use crate::testing::{poll, seeded};

const READ: &str = "[[read]]\naddress = 0\ncount = 8\n";

/// The reading of a device whose every table holds `words` from address 0, and zeros behind them.
fn read(file: &str, words: &[u16]) -> Result<Value, NoReading> {
    let profile = parse(Path::new("bms.toml"), file.as_bytes())
        .unwrap()
        .into_profile();
    let (mut poll, _) = poll(
        &mut *profile.protocol.driver(&Setup::default()),
        |request| {
            let ((table, start), (_, count)) = profile
                .addressing
                .locate(request)
                .zip(pdu::span(request))
                .unwrap();
            let word = |place: u16| words.get(usize::from(place)).copied().unwrap_or(0);
            Ok(Table::answer(
                table,
                (start..start + count).map(word).collect(),
            ))
        },
    );
    let reading = poll.reports.remove(0).reading?;
    let mut object = json!({ "serial": reading.serial, "status": reading.status.map(Status::key) });
    object["alarms"] = json!(
        reading
            .alarms
            .as_ref()
            .map(|all| Vec::from_iter(all.iter().map(|it| it.to_string())))
    );
    object["stops_feed"] = json!(reading.lacks_safety_values);
    object["doubts"] = json!(reading.doubts);
    object["cells"] = json!(reading.cell_voltages);
    reading
        .values()
        .for_each(|(quantity, value)| object[quantity.spec().key] = json!(value));
    Ok(object)
}

fn values(lines: &str, words: &[u16]) -> Value {
    read(&format!("{READ}[values]\n{lines}"), words).unwrap()
}

fn alarms(group: &str, words: &[u16]) -> Value {
    let reading = values(
        &format!("soc_percent = {{ address = 7 }}\n[[alarms]]\n{group}"),
        words,
    );
    json!([reading["status"], reading["alarms"]])
}

#[test]
fn each_built_in_file_is_valid() {
    for (name, text) in FILES {
        assert_eq!(parse(Path::new(name), text.as_bytes()).unwrap().name, name);
    }
    assert!(built_in().map(|it| it.name.as_str()).eq(names()));
}

#[test]
fn each_coding_of_a_number_gives_its_value() {
    for (keys, words, amperes) in [
        ("type = 'i16', scale = 0.01", [0xFFB4, 0], json!(-0.76)),
        ("scale = 0.1, offset = -3000", [29_875, 0], json!(-12.5)),
        ("type = 'i8'", [0x01FE, 0], json!(-2)),
        ("type = 'u8', byte = 'high'", [0x01FE, 0], json!(1)),
        (
            "type = 'i32', divisor = 1000",
            [0xFFFE, 0x7960],
            json!(-100),
        ),
        (
            "type = 'u32', scale = 0.001, word_order = 'low_first'",
            [0x86A0, 1],
            json!(100),
        ),
        ("byte_order = 'low_first'", [0x0201, 0], json!(258)),
        ("type = 'f32'", [0xC148, 0], json!(-12.5)),
        (
            "type = 'f32', word_order = 'low_first', byte_order = 'low_first'",
            [0, 0x48C1],
            json!(-12.5),
        ),
        ("type = 'f32'", [0x7FC0, 0], Value::Null),
        ("type = 'f32'", [0x7F80, 0], Value::Null),
        ("type = 'i32'", [0x7000, 0], Value::Null),
        (
            "type = 'i16', scale = 0.1, absent = [-1, 0x8000]",
            [0x8000, 0],
            Value::Null,
        ),
        ("type = 'i16', absent = -1", [0xFFFF, 0], Value::Null),
    ] {
        let reading = values(&format!("current_a = {{ address = 0, {keys} }}"), &words);
        assert_eq!(reading["current_a"], amperes, "{keys}");
    }
}

#[test]
fn a_charge_and_a_discharge_current_are_added() {
    let line = "current_a = [{ address = 0, scale = 0.1 }, { address = 1, scale = -0.1 }]";
    assert_eq!(values(line, &[0, 125])["current_a"], -12.5);
}

#[test]
fn an_unknown_limit_or_cell_stops_a_feed_and_is_named_unless_it_is_marked_as_absent() {
    for (line, word, doubt) in [
        (
            "charge_current_limit_a = { address = 0, absent = 0xFFFF }",
            0xFFFF,
            None,
        ),
        (
            "charge_current_limit_a = { address = 0 }",
            0xFFFF,
            Some("charge current limit 65535 A"),
        ),
        (
            "cell_voltages_v = { address = 0, count = 2, scale = 0.001, unused = 0 }",
            0,
            Some("no cells"),
        ),
        (
            "temperature_probes_c = { address = 0 }",
            0x7FFF,
            Some("cell temperature 32767 °C"),
        ),
    ] {
        let reading = values(&format!("soc_percent = {{ address = 7 }}\n{line}"), &[word]);
        assert_eq!(reading["stops_feed"], doubt.is_some(), "{line}");
        assert_eq!(reading["doubts"][0].as_str(), doubt);
    }
}

#[test]
fn addresses_may_count_bytes() {
    let file = "address_unit = 'byte'\n[[read]]\naddress = 4\ncount = 2\n[values]\n\
        soc_percent = { address = 5, type = 'u8' }\nvoltage_v = { address = 6, scale = 0.01 }";
    let reading = read(file, &[1, 2, 0x0263, 5721]).unwrap();
    assert_eq!(
        [&reading["soc_percent"], &reading["voltage_v"]],
        [&json!(99), &json!(57.21)]
    );
}

#[test]
fn a_count_or_the_unused_slots_size_the_cells_and_a_dead_cell_stays() {
    let cells = "cell_voltages_v = { address = 1, count = 4, scale = 0.001";
    for (lines, count) in [
        (" }\ncell_count = { address = 0 }", 3),
        (
            " }\ncell_count = { address = 0, bit_per_cell = true }",
            0b111,
        ),
        (", unused = 0 }", 0),
    ] {
        let reading = values(&format!("{cells}{lines}"), &[count, 3300, 0, 3310, 0]);
        assert_eq!(reading["cells"], json!([3300, 0, 3310]));
        assert_eq!(
            [&reading["cell_count"], &reading["cell_voltage_min_v"]],
            [3, 0]
        );
    }
    let more_than_listed = values(
        &format!("{cells} }}\ncell_count = {{ address = 0 }}"),
        &[6, 1, 2, 3, 4],
    );
    assert_eq!(more_than_listed["cell_voltage_min_v"], Value::Null);
}

#[test]
fn probes_give_the_extremes_without_a_broken_one() {
    let lines = "soc_percent = { address = 7 }\ntemperature_probes_c = { address = 0, count = 3, scale = 0.1, offset = -273.1 }";
    let reading = values(lines, &[2946, 0, 2681]);
    assert_eq!(
        [
            &reading["cell_temperature_min_c"],
            &reading["cell_temperature_max_c"]
        ],
        [-5.0, 21.5]
    );
}

#[test]
fn the_first_serial_that_is_not_blank_counts() {
    let lines = "soc_percent = { address = 7 }\nserial = [{ address = 0, characters = 4 }, { address = 2, characters = 4, byte_order = 'low_first' }]";
    assert_eq!(values(lines, &[0x2020, 0, 0x4241, 0x0043])["serial"], "ABC");
}

#[test]
fn bits_and_values_become_alarms_and_none_is_ignored_unasked() {
    let bits = "address = 0\nlevel = 'protection'\nmask = 0xFF\nbits = [\
        { bit = 0, code = 'cell_overvoltage' }, { bit = 1, code = 'soc_low', level = 'warning' }, { bit = 2 },\
        { bit = 3, name = 'door open', status = 'no_discharge' }, { bit = 7, inverted = true, status = 'no_charge' }]";
    let states = "address = 0\nlevel = 'protection'\nvalues = [{ value = 1 }, { value = 2, code = 'short_circuit' }]";
    for (group, word, expected) in [
        (bits, 0xFF84, json!(["normal", []])),
        (bits, 0x00, json!(["no_charge", []])),
        (bits, 0x82, json!(["warning", ["soc_low (warning)"]])),
        (
            bits,
            0x89,
            json!([
                "standby",
                [
                    "cell_overvoltage (protection)",
                    "other_protection: door open (protection)"
                ]
            ]),
        ),
        (
            bits,
            0x90,
            json!([
                "standby",
                ["other_protection: bit 4 at address 0 (protection)"]
            ]),
        ),
        (states, 1, json!(["normal", []])),
        (states, 2, json!(["fault", ["short_circuit (protection)"]])),
        (
            states,
            0,
            json!([
                "standby",
                ["other_protection: value 0 at address 0 (protection)"]
            ]),
        ),
    ] {
        assert_eq!(alarms(group, &[word]), expected, "{word:#X}");
    }
}

#[test]
fn coils_name_their_cells() {
    for function in [1, 2] {
        let group = format!(
            "function = {function}\naddress = 1\ncount = 4\nlevel = 'warning'\n\
             bits = [{{ bit = 1, cells = 3, code = 'cell_undervoltage' }}]\n\
             [[read]]\nfunction = {function}\naddress = 0\ncount = 5"
        );
        assert_eq!(
            alarms(&group, &[1, 0, 0, 1]),
            json!(["warning", ["cell_undervoltage (cell 2) (warning)"]])
        );
    }
}

#[test]
fn another_makers_registers_give_no_reading() {
    let tower = crate::testing::words(crate::testing::makers::V2_ANALOG[1]);
    for (name, text) in FILES
        .iter()
        .filter(|(name, _)| ["pace", "eg4"].contains(name))
    {
        // The second has a cell in each of its first registers, as a Daly pack has.
        for words in [
            &tower[..],
            &[3483, 3704, 3675, 3700, 3700, 3690, 3680, 3700],
            &[],
        ] {
            assert!(
                matches!(read(text, words), Err(NoReading::Impossible { .. })),
                "{name}"
            );
        }
    }
}

#[test]
fn a_mistake_names_its_line_and_its_fix() {
    let alarm = "[[alarms]]\naddress = 0\nlevel = 'protection'\n";
    for (lines, fix) in [
        (
            "voltage_v = { address = 7, type = 'u32' }",
            "address 8 (0x0008) is outside every read",
        ),
        ("votage_v = { address = 0 }", "did you mean `voltage_v`"),
        ("current_a = { address = 0, scale = 100 }", "it overflows"),
        ("current_a = { address = 0, divisor = 0 }", "may be 0"),
        (
            "current_a = { address = 0, type = 'float' }",
            "use one of: u8",
        ),
        ("current_a = 3", "write it as { address"),
        ("power_w = { address = 0 }", "works it out"),
        ("cell_voltages_v = { address = 0 }", "count = 16"),
        ("soc_percent = { address = 0, absent = 70000 }", "to 65535"),
        ("soc_percent = { address = 20 }", "remove `every`"),
        (&format!("{alarm}bits = [{{ bit = 16 }}]"), "from 0 to 15"),
        (
            &format!("{alarm}bits = [{{ bit = 0, name = 'x', status = 'normal' }}]"),
            "must stop a current",
        ),
    ] {
        let file =
            format!("{READ}[[read]]\naddress = 20\ncount = 1\nevery = '1m'\n[values]\n{lines}");
        let error = parse(Path::new("bms.toml"), file.as_bytes()).unwrap_err();
        assert_eq!(
            error.place,
            format!("bms.toml:{}", file.lines().count()),
            "{error}"
        );
        assert!(error.problem.contains(fix), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_changed_file_panics(file in 0..FILES.len(), changes in prop::collection::vec((any::<prop::sample::Index>(), b'0'..=b'9'), 1..6)) {
        let mut bytes = FILES[file].1.as_bytes().to_vec();
        let digits = Vec::from_iter((0..bytes.len()).filter(|&at| bytes[at].is_ascii_digit()));
        changes.into_iter().for_each(|(at, digit)| bytes[*at.get(&digits)] = digit);
        crate::fuzzing::profile_file(&bytes);
    }
}
