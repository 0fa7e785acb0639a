use proptest::collection::vec;
use proptest::prelude::*;

use super::point::Point;
use super::*;
use crate::model::{AlarmCode, Quantity};
use crate::testing::seeded;

/// SCADA tag lists outlive releases. Add to these; never change them.
#[test]
fn released_addresses_stay_where_they_are() {
    let map = render_map(MapTable::Battery, MapFormat::Csv, Default::default());
    let rows: Vec<_> = map
        .lines()
        .map(|line| line.rsplit_once(',').unwrap().0)
        .collect();
    for row in include_str!("released.csv").lines() {
        assert!(rows.contains(&row), "{row} has moved");
    }
    let fixed = [
        AlarmCode::CellOvervoltage,
        AlarmCode::ShortCircuit,
        AlarmCode::CurrentLow,
    ];
    assert_eq!(fixed.map(|code| code as u8), [0, 7, 16]);
}

#[test]
fn no_two_points_overlap_and_all_but_the_arrays_fit_one_read() {
    for points in [
        common::points().collect::<Vec<_>>(),
        bits::points().collect(),
        gateway_unit::points().collect(),
    ] {
        assert!(
            points
                .windows(2)
                .all(|pair| pair[0].range().end <= pair[1].range().start)
        );
        assert!(points.iter().all(|point: &&Point| point.count > 125
            || point.range().end <= 125
            || point.name == "profile_name"));
        assert!(
            points
                .iter()
                .all(|point| !point.description.contains([',', '"', '|']))
        );
    }
    let floats = Vec::from_iter(floats::points().map(Point::range));
    assert!(floats.windows(2).all(|pair| pair[0].end <= pair[1].start));
    assert!(
        Quantity::ALL.len() <= 64 && AlarmCode::ALL.len() < 32,
        "they are held as bits"
    );
}

fn adu() -> impl Strategy<Value = Vec<u8>> {
    let function = prop_oneof![
        1..=6_u8,
        Just(0x0F),
        Just(0x10),
        Just(0x20),
        Just(0x2B),
        any::<u8>()
    ];
    (
        function,
        vec(prop_oneof![0..3_u8, Just(0x0E), any::<u8>()], 0..9),
    )
        .prop_map(|(function, data)| {
            [
                &[0, 7, 0, 0, 0, data.len() as u8 + 2, 1, function][..],
                &data,
            ]
            .concat()
        })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn whatever_the_guard_passes_can_be_decoded(requests in vec(adu(), 1..40)) {
        crate::fuzzing::modbus_tcp(&requests.concat());
    }

    #[test]
    fn a_request_is_judged_only_when_whole_and_never_by_what_follows(request in adu(), next in vec(any::<u8>(), 0..9)) {
        let verdict = |bytes: &[u8]| judge(bytes, |_, _| Ok(()));
        prop_assert!((0..request.len()).all(|len| verdict(&request[..len]) == Verdict::Incomplete));
        prop_assert!(matches!(verdict(&request), Verdict::Pass(len) | Verdict::Refuse(len, _) if len == request.len()));
        prop_assert_eq!(verdict(&[&request[..], &next].concat()), verdict(&request));
    }
}
