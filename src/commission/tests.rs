use proptest::prelude::*;

use super::*;
use crate::rtu::{Frame, Hex, Seed};
use crate::testing::{hex, makers, seeded};

#[test]
fn hex_is_read_as_people_paste_it() {
    let pasted = [
        "01 03 00 00 00 1e c5 c2",
        "0x01, 0x03, 0x0, 0x00, 0x00, 0X1E, 0xC5, 0xC2,",
        "01030000001EC5C2",
        "0103 0000 001E C5C2",
        "> 01-03-00-00-00-1E-C5-C2  # 01 02 03 04 05 06 07 08 09",
        "[2026-01-05 08:30:00.120] TX:01 03 00 00 00 1E C5 C2",
        "08:30:00 --> 01:03:00:00:00:1e:c5:c2 (8 bytes)",
        "[08:30:00.120]发→◇01 03 00 00 00 1E C5 C2 □",
        "1767601800 01 03 00 00 00 1E C5 C2",
        "12 1767601800.25 rx 01h 03h 00h 00h 00h 1Eh C5h C2h",
        "[01][03][00][00][00][1E][C5][C2]",
        r"b'\x01\x03\x00\x00\x00\x1e\xc5\xc2'",
        "INFO TX 01 03 00 00 00 1E C5 C2",
        "Tx:000012-01 03 00 00 00 1E C5 C2",
        "2026-01-05T08:30:00.120000Z DEBUG tx 01 03 00 00 00 1E C5 C2 port=/dev/ttyUSB0",
    ];
    for line in pasted {
        assert_eq!(
            hexlog::read(line).pop().map(|line| line.bytes),
            Some(hex(makers::V2_ANALOG[0])),
            "{line}"
        );
    }
    for line in [
        "",
        "# 01 03 00 00",
        "[09:14:02][C][wifi:427]:   Local MAC: 24:03:5E:10:20:30",
        "firmware checksum 9f86d081884c7d65",
        "captured on 05 Jan at 9600 baud",
        "08:30:00  INFO online battery=a serial=\"01030000001E\"",
    ] {
        assert_eq!(hexlog::read(line), [], "{line}");
    }
}

#[test]
fn the_documents_frames_are_explained_though_wrapped_over_lines_or_run_together() {
    let frames = [makers::V2_ID_24, makers::V2_ANALOG, makers::COILS].concat();
    for log in [frames.join("\n"), frames.join(" ").replace('\n', "")] {
        let text = explain(&log, &Decoding::default()).unwrap();
        for expected in [
            "6 frames, 0 bad",
            "(tower)",
            "voltage 66.55 V",
            "BT106002004TTNY200224002",
            "cell_overvoltage (cell 5)",
        ] {
            assert!(text.contains(expected), "no {expected} in {text}");
        }
    }
    assert!(
        explain(makers::V2_ANALOG[1], &Decoding::default())
            .unwrap()
            .contains("voltage 66.55 V")
    );
}

/// The frames of one poll. The serial has signs that start a comment or a quote, and the empty
/// cells make equal rows.
fn poll_frames() -> Vec<Vec<u8>> {
    let sealed = |pdu: &[u8]| Frame::new(1, pdu, Seed::STANDARD).bytes().to_vec();
    let mut analog = hex(makers::V2_ANALOG[1])[1..63].to_vec();
    (analog[2], analog[3], analog[5]) = (1, 0x4C, 1);
    analog[22..].fill(0);
    let id = sealed(&[&[3, 24][..], b"AB 12#34//'56\"|CAFE 0102"].concat());
    [
        hex(makers::V2_ID_24[0]),
        id,
        hex(makers::V2_ANALOG[0]),
        sealed(&analog),
        hex(makers::COILS[0]),
        hex(makers::COILS[1]),
    ]
    .into()
}

/// The explanation, without line numbers and the note on Modbus TCP.
fn meaning(log: &str) -> Vec<String> {
    let text = explain(log, &Decoding::default()).unwrap_or_else(|| panic!("no frames in {log}"));
    let lines = text.lines().filter(|line| !line.contains("Modbus TCP"));
    lines
        .map(|line| {
            line.split_once(":  ")
                .map_or(line, |(_, frame)| frame)
                .to_owned()
        })
        .collect()
}

/// Rows of 16 bytes, each made from its offset, its bytes in hex and its text.
fn dump(bytes: &[u8], row: fn(usize, &str, &str) -> String) -> String {
    let text = |bytes: &[u8]| {
        bytes
            .iter()
            .map(|&byte| {
                if matches!(byte, b' '..=b'~') {
                    byte.into()
                } else {
                    '.'
                }
            })
            .collect::<String>()
    };
    let rows = bytes.chunks(16).enumerate().map(|(index, bytes)| {
        row(
            16 * index,
            &Hex(bytes).to_string().to_lowercase(),
            &text(bytes),
        )
    });
    rows.map(|row| row + "\n").collect()
}

#[test]
fn dumps_literals_and_modbus_tcp_mean_what_plain_hex_means() {
    let frames = poll_frames();
    let each = |line: &dyn Fn(&[u8]) -> String| {
        frames
            .iter()
            .map(|frame| line(frame) + "\n")
            .collect::<String>()
    };
    let expected = meaning(&each(&|frame| Hex(frame).to_string()));
    assert!(expected.contains(&"6 frames, 0 bad".to_owned()));
    let rows: [fn(usize, &str, &str) -> String; 6] = [
        |_, hex, text| format!(" {hex:48} {text}"),
        |at, hex, text| format!("{at:08x}  {hex:49} |{text}|"),
        |at, hex, text| format!("{at:06x} {hex:48} >{text}<"),
        |at, hex, text| {
            format!(
                "    {at:08X}  {hex:50} {} {}",
                &text[..text.len().min(8)],
                &text[text.len().min(8)..]
            )
        },
        |at, hex, text| {
            format!(
                "I (812) uart: 0x{:08x}   {hex:49} |{text}|",
                0x3FFB_0000 + at
            )
        },
        |at, hex, _| format!("{at:04x}: {hex}"),
    ];
    let as_modbus_tcp = |(index, frame): (usize, &Vec<u8>)| {
        [
            &[0, index as u8 / 2, 0, 0, 0, frame.len() as u8 - 2][..],
            &frame[..frame.len() - 2],
        ]
        .concat()
    };
    let modbus_tcp: Vec<_> = frames.iter().enumerate().map(as_modbus_tcp).collect();
    let mut logs = vec![
        each(&|frame| format!("got b'{}'", frame.escape_ascii())),
        each(&|frame| {
            format!(
                "read(3, \"{}\", 256) = 8",
                frame
                    .iter()
                    .map(|byte| format!("\\{byte:o}"))
                    .collect::<String>()
            )
        }),
        modbus_tcp
            .iter()
            .map(|frame| format!("TX {}\n", Hex(frame)))
            .collect(),
    ];
    for row in rows {
        logs.extend([
            each(&|frame| dump(frame, row)),
            dump(&frames.concat(), row),
            dump(&modbus_tcp.concat(), row),
        ]);
    }
    logs.iter()
        .for_each(|log| assert_eq!(meaning(log), expected, "{log}"));

    let pipelined = [0, 2, 4, 5, 1, 3]
        .map(|index| Hex(&modbus_tcp[index]).to_string())
        .join("\n");
    let text = explain(&pipelined, &Decoding::default()).unwrap();
    assert!(
        text.contains("6 frames, 0 bad")
            && text.contains("voltage 3.32 V")
            && !text.contains("no request"),
        "{text}"
    );
}

#[test]
fn a_pack_whose_voltage_is_a_status_word_is_still_a_pack() {
    let mut pdu = hex(makers::V2_ANALOG[1])[1..63].to_vec();
    pdu[2..4].fill(0x11);
    let log = format!(
        "{}\n{}",
        makers::V2_ANALOG[0],
        Hex(Frame::new(1, &pdu, Seed::STANDARD).bytes())
    );
    assert!(
        explain(&log, &Decoding::default())
            .unwrap()
            .contains("voltage 43.69 V")
    );
}

#[test]
fn a_bad_crc_is_flagged_with_the_right_one_and_gives_no_values() {
    let log = format!(
        "{}\n{}\n{}",
        makers::V1_ANALOG[0],
        makers::V1_ANALOG[1]
            .replace('\n', "")
            .replace("EF 4D", "00 00"),
        makers::COILS[0]
    );
    let text = explain(&log, &Decoding::default()).unwrap();
    assert!(
        text.contains("BAD CRC 00 00: expected EF 4D") && text.contains("3 frames, 1 bad"),
        "{text}"
    );
    assert!(!text.contains("oltage"), "{text}");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_log_upsets_the_decoder(log in "(01 03 |01 83 02 C0 F1|01 03 00 00 00 1E C5 C2|[0-9A-Fa-fx:é\\-]{1,4}| |\n| port=a){0,80}") {
        crate::fuzzing::hex_log(log.as_bytes());
    }
}
