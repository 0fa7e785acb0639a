use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use tokio::time::Instant;

use super::*;
use crate::model::Fault;
use crate::profile::DIALECT;
use crate::testing::{hex, makers, seeded};

fn frame(text: &str) -> Frame {
    Frame::parse(&hex(text), &DIALECT).unwrap_or_else(|| panic!("the CRC of {text} does not hold"))
}

fn sealed(body: &str) -> Frame {
    let bytes = hex(body);
    Frame::new(bytes[0], &bytes[1..], Seed::STANDARD)
}

/// What an exchange makes of bytes that come in these pieces before the line falls silent.
fn exchange<'a>(
    sent: &Frame,
    echoes: Option<bool>,
    pieces: impl Iterator<Item = &'a [u8]>,
) -> Result<Frame, Fault> {
    let (mut exchange, mut scanner) = (Exchange::new(sent, echoes), Scanner::new(&DIALECT));
    for (piece, settled) in pieces.map(|piece| (piece, false)).chain([(&[][..], true)]) {
        scanner.push(piece);
        while let Some(found) = scanner.next(exchange.expect(), settled) {
            if let Ok(answer) = exchange.hear(found, &mut Overdue::default()) {
                return Ok(answer);
            }
        }
    }
    Err(exchange.diagnose(scanner.pending()))
}

#[test]
fn every_printed_exchange_decodes_and_encodes_to_its_own_bytes() {
    use makers::*;
    for [request, answer] in [V1_ID, V1_ANALOG, V2_ID_24, V2_ID_28, V2_ANALOG, COILS]
        .into_iter()
        .chain(FUNCTIONS)
    {
        let (request, answer) = (frame(request), frame(answer));
        let decoded = pdu::decode_request(request.pdu(), &DIALECT).unwrap();
        assert_eq!(
            Frame::of_request(request.address(), &decoded, Seed::STANDARD),
            request
        );
        assert!(Shape::of_answer_to(&request).fits(&answer));
        let response = pdu::decode_answer(&decoded, answer.pdu()).unwrap();
        assert_eq!(
            pdu::encode_reply(request.function(), &Ok(response)),
            answer.pdu()
        );
    }
    let codes =
        EXCEPTIONS.map(|text| pdu::decode_answer(&Request::ReadCoils(0, 1), frame(text).pdu()));
    assert_eq!(codes, [2, 2, 3].map(|code| Err(Fault::Exception(code))));
}

#[test]
fn the_frames_printed_without_a_crc_mean_what_their_documents_say() {
    let decoded = |text| pdu::decode_request(sealed(text).pdu(), &DIALECT).unwrap();
    assert_eq!(
        makers::OMARA_VOLTAGES.map(decoded),
        [0x100, 0x141].map(|at| Request::ReadHoldingRegisters(at, 64))
    );
    let status = [
        Request::WriteSingleRegister(0, 0xBBBB),
        Request::WriteMultipleRegisters(0, vec![0xBBBB].into()),
    ];
    assert_eq!(makers::PCS_STATUS.map(decoded), status);
    // A module's complaint under its own address is no answer from the device that was asked.
    let [request, complaint] = makers::OMARA_WRONG_ADDRESS.map(sealed);
    assert_eq!(
        exchange(&request, None, [complaint.bytes()].into_iter()),
        Err(Fault::Timeout)
    );
    // Nor does it pass for that module's answer to the next request, unless none comes.
    let [own, answer] = ["01 03 00 01 00 01", "01 03 02 00 FA"].map(sealed);
    assert_eq!(
        exchange(&own, None, [complaint.bytes(), answer.bytes()].into_iter()),
        Ok(answer)
    );
    assert_eq!(
        exchange(&own, None, [complaint.bytes()].into_iter()),
        Err(Fault::Exception(4))
    );
}

#[test]
fn each_seed_gives_its_own_crc() {
    let body = hex("01 03 03 00 00 08");
    assert_eq!(
        [Seed::STANDARD, crate::profile::omara::SEED].map(|seed| seed.checksum(&body)),
        [[0x44, 0x48], [0x77, 0x4D]]
    );
}

#[test]
fn the_gap_is_three_and_a_half_characters_of_the_lines_own_format() {
    let micros = |timing: Timing| timing.gap().as_micros();
    assert_eq!(micros(Timing::DEFAULT), 3645);
    assert_eq!(
        micros(Timing {
            parity: Parity::Even,
            stop_bits: 2,
            ..Timing::DEFAULT
        }),
        4375
    );
    assert_eq!(
        micros(Timing {
            baud: 115_200,
            extra_gap: Duration::from_millis(5),
            ..Timing::DEFAULT
        }),
        6750
    );
}

#[test]
fn the_echo_of_a_write_is_not_its_acknowledgement() {
    let write = frame(makers::FUNCTIONS[4][0]);
    let copies =
        |count, echoes| exchange(&write, echoes, std::iter::repeat_n(write.bytes(), count));
    for echoes in [Some(true), None] {
        assert_eq!(copies(1, echoes), Err(Fault::Timeout));
        assert_eq!(copies(2, echoes), Ok(write.clone()));
    }
    assert_eq!(copies(1, Some(false)), Ok(write.clone()));
}

#[test]
fn a_frame_within_the_answers_data_is_not_taken_for_the_answer() {
    let request = sealed("01 03 00 00 00 04");
    let answer = sealed(&format!("01 03 08 {} 00 00 00", makers::EXCEPTIONS[1]));
    assert_eq!(
        exchange(&request, None, answer.bytes().chunks(1)),
        Ok(answer.clone())
    );
}

#[test]
fn a_failed_exchange_says_why() {
    let [request, answer] = makers::V2_ANALOG.map(frame);
    let fault = |bytes: &[u8]| exchange(&request, None, [bytes].into_iter()).unwrap_err();
    assert_eq!(fault(&[0x00]), Fault::Timeout);
    assert_eq!(fault(&answer.bytes()[..40]), Fault::Truncated);
    assert_eq!(fault(&[&answer.bytes()[..64], &[0]].concat()), Fault::Crc);
    assert_eq!(fault(&hex(makers::V1_ANALOG[1])), Fault::Mismatch);
    assert_eq!(fault(&[0x55; 20]), Fault::Noise);
}

#[test]
fn a_listener_does_not_pair_a_late_answer_with_the_next_request_of_its_shape() {
    let (mut conversation, start) = (
        Conversation::new(Duration::from_secs(2), &DIALECT),
        Instant::now(),
    );
    let mut hear = |kind, text, millis| {
        conversation.hear(kind, sealed(text), start + Duration::from_millis(millis))
    };
    hear(Kind::Request, "01 03 00 00 00 01", 0);
    hear(Kind::Request, "01 03 01 00 00 01", 600);
    assert!(matches!(
        hear(Kind::Answer, "01 03 02 00 FA", 700)[..],
        [Heard::Ended {
            outcome: Err(Fault::Late),
            ..
        }]
    ));
    // The master has moved on, and the second request's own answer is now the one behind.
    for (request, millis) in ["01 03 02 00 00 01", "01 03 00 00 00 01"]
        .iter()
        .cycle()
        .zip((1200..6000).step_by(600))
    {
        hear(Kind::Request, request, millis);
        let heard = hear(Kind::Answer, "01 03 02 05 46", millis + 100);
        assert!(
            matches!(
                heard[..],
                [Heard::Ended {
                    outcome: Err(Fault::Late),
                    ..
                }]
            ),
            "at {millis} ms"
        );
    }
    for (request, answer, millis) in [
        ("01 03 03 00 00 02", "01 03 04 00 00 00 00", 6000),
        ("01 03 01 00 00 01", "01 03 02 05 46", 6600),
    ] {
        hear(Kind::Request, request, millis);
        assert!(matches!(
            hear(Kind::Answer, answer, millis + 100)[..],
            [Heard::Ended { outcome: Ok(_), .. }]
        ));
    }
}

fn read_and_answer() -> impl Strategy<Value = (Frame, Frame)> {
    (any::<u16>(), vec(any::<u16>(), 1..=125)).prop_map(|(start, words)| {
        let request = Frame::of_request(
            1,
            &Request::ReadHoldingRegisters(start, words.len() as u16),
            Seed::STANDARD,
        );
        (
            request,
            Frame::new(
                1,
                &pdu::encode_reply(3, &Ok(Response::ReadHoldingRegisters(words))),
                Seed::STANDARD,
            ),
        )
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_answer_is_found_in_any_pieces_behind_an_echo_noise_and_another_frame(
        (request, answer) in read_and_answer(),
        noise in vec(any::<u8>(), 0..20),
        piece in 1..80_usize,
        present in any::<[bool; 2]>(),
    ) {
        let other = hex(makers::FUNCTIONS[1][1]);
        let before = [request.bytes(), &other].into_iter().zip(present).filter(|&(_, is)| is).map(|(bytes, _)| bytes);
        let bytes = before.chain([&noise[..], answer.bytes(), &noise]).collect::<Vec<_>>().concat();
        prop_assert_eq!(exchange(&request, None, bytes.chunks(piece)), Ok(answer));
    }

    #[test]
    fn a_damaged_answer_is_no_answer((request, answer) in read_and_answer(), at: prop::sample::Index, bit in 0..8_u8, cut: bool) {
        let mut bytes = answer.bytes().to_vec();
        let at = at.index(bytes.len());
        if cut { bytes.truncate(at) } else { bytes[at] ^= 1 << bit }
        prop_assert!(exchange(&request, None, bytes.chunks(16)).is_err());
    }

    #[test]
    fn no_bytes_upset_the_scanner_or_a_profile(data in vec(prop_oneof![0..4_u8, Just(0x86), any::<u8>()], 0..600)) {
        crate::fuzzing::line(&data);
    }
}
