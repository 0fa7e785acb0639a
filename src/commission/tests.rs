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
        assert_eq!(hexlog::parse(line).map(|line| line.bytes), Some(hex(makers::V2_ANALOG[0])), "{line}");
    }
    for line in [
        "",
        "# 01 03 00 00",
        "captured on 05 Jan at 9600 baud",
        "08:30:00  INFO online battery=a serial=\"01030000001E\"",
    ] {
        assert_eq!(hexlog::parse(line), None, "{line}");
    }
}

#[test]
fn the_documents_frames_are_explained_though_wrapped_over_lines_or_run_together() {
    let frames = [makers::V2_ID_24, makers::V2_ANALOG, makers::COILS].concat();
    for log in [frames.join("\n"), frames.join(" ").replace('\n', "")] {
        let text = explain(&log, &Decoding::default()).unwrap();
        for expected in
            ["6 frames, 0 bad", "(tower)", "voltage 66.55 V", "BT106002004TTNY200224002", "cell_overvoltage (cell 5)"]
        {
            assert!(text.contains(expected), "no {expected} in {text}");
        }
    }
    assert!(explain(makers::V2_ANALOG[1], &Decoding::default()).unwrap().contains("voltage 66.55 V"));
}

#[test]
fn a_pack_whose_voltage_is_a_status_word_is_still_a_pack() {
    let mut pdu = hex(makers::V2_ANALOG[1])[1..63].to_vec();
    pdu[2..4].fill(0x11);
    let log = format!("{}\n{}", makers::V2_ANALOG[0], Hex(Frame::new(1, &pdu, Seed::Standard).bytes()));
    assert!(explain(&log, &Decoding::default()).unwrap().contains("voltage 43.69 V"));
}

#[test]
fn a_bad_crc_is_flagged_with_the_right_one_and_gives_no_values() {
    let log = format!(
        "{}\n{}\n{}",
        makers::V1_ANALOG[0],
        makers::V1_ANALOG[1].replace('\n', "").replace("EF 4D", "00 00"),
        makers::COILS[0]
    );
    let text = explain(&log, &Decoding::default()).unwrap();
    assert!(text.contains("BAD CRC 00 00: expected EF 4D") && text.contains("3 frames, 1 bad"), "{text}");
    assert!(!text.contains("oltage"), "{text}");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_log_upsets_the_decoder(log in "(01 03 |01 83 02 C0 F1|01 03 00 00 00 1E C5 C2|[0-9A-Fa-fx:é\\-]{1,4}| |\n| port=a){0,80}") {
        crate::fuzzing::hex_log(log.as_bytes());
    }
}
