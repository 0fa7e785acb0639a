use std::time::Duration;

use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::*;
use proptest::sample::select;
use tokio::time::Instant;

use super::*;
use crate::model::Quantity::{self, *};
use crate::model::{Part, Reading, Status};
use crate::profile::pcs::block;
use crate::rtu::Request;
use crate::testing::seeded;

const NORMAL: [u16; 3] = [0xBBBB, 200, 400];
const FULL: [u16; 3] = [0x1111, 0, 400];
const EMPTY: [u16; 3] = [0x2222, 200, 0];
const STANDBY: [u16; 3] = [0x5555, 0, 0];
const FAULT: [u16; 3] = [0xAAAA, 0, 0];

/// A healthy pack of 16 cells, with these values changed.
fn pack(changes: &[(Quantity, Option<f64>)]) -> Reading {
    let mut reading = Reading::default();
    (reading.status, reading.cell_voltages) = (Some(Status::Normal), vec![Some(3300); 16]);
    let healthy = [
        (Voltage, 52.8),
        (Soc, 50.0),
        (CellTemperatureMin, 20.0),
        (CellTemperatureMax, 22.0),
    ];
    let cells = [(CellVoltageMin, 3.3), (CellVoltageMax, 3.3)];
    let values = healthy
        .into_iter()
        .chain(cells)
        .map(|(quantity, value)| (quantity, Some(value)));
    for (quantity, value) in values.chain(changes.iter().copied()) {
        reading.set(
            quantity,
            value.map(|value| (value * 1000.0).round() as i64),
            3,
        );
    }
    reading
}

fn words(block: &FeedBlock) -> [u16; 16] {
    let Request::WriteMultipleRegisters(0x10, words) = block.request(2) else {
        panic!("not block 2")
    };
    words[..].try_into().unwrap()
}

fn fed(policy: &mut FeedPolicy, reading: &Reading) -> [u16; 16] {
    let now = Instant::now();
    policy.note_reading(reading);
    words(&policy.block(Some((reading, now)), now))
}

fn head(words: [u16; 16]) -> [u16; 3] {
    [words[0], words[1], words[2]]
}

fn policy() -> FeedPolicy {
    FeedPolicy::new(FeedRules::new(20.0, 40.0))
}

/// What is written as one quantity takes these values in turn.
fn course<const N: usize>(
    mut policy: FeedPolicy,
    quantity: Quantity,
    values: [f64; N],
) -> [[u16; 3]; N] {
    values.map(|value| head(fed(&mut policy, &pack(&[(quantity, Some(value))]))))
}

#[test]
fn a_full_or_empty_battery_stays_so_for_two_points() {
    assert_eq!(
        course(policy(), Soc, [99.9, 100.0, 98.1, 98.0]),
        [NORMAL, FULL, FULL, NORMAL]
    );
    assert_eq!(
        course(policy(), Soc, [0.1, 0.0, 1.9, 2.0]),
        [NORMAL, EMPTY, EMPTY, NORMAL]
    );
}

#[test]
fn each_direction_has_its_temperature_window() {
    let cold = course(
        policy(),
        CellTemperatureMin,
        [0.0, -8.0, -20.0, -21.0, -19.0, 1.0, 2.0],
    );
    assert_eq!(cold, [NORMAL, FULL, FULL, STANDBY, STANDBY, FULL, NORMAL]);
    let hot = course(
        policy(),
        CellTemperatureMax,
        [50.0, 51.0, 61.0, 58.0, 49.0, 48.0],
    );
    assert_eq!(hot, [NORMAL, FULL, STANDBY, FULL, FULL, NORMAL]);
}

#[test]
fn a_source_with_its_own_limits_only_gets_the_windows_that_are_configured() {
    let heated = pack(&[
        (CellTemperatureMin, Some(-8.0)),
        (ChargeCurrentLimit, Some(0.3)),
    ]);
    assert_eq!(head(fed(&mut policy(), &heated)), [0xBBBB, 3, 400]);
    let with = |charge_temperature| {
        FeedPolicy::new(FeedRules {
            charge_temperature,
            ..FeedRules::new(20.0, 40.0)
        })
    };
    assert_eq!(
        head(fed(
            &mut with(TemperatureWindow::Between(0.0, 45.0)),
            &heated
        )),
        FULL
    );
    assert_eq!(
        course(with(TemperatureWindow::Off), CellTemperatureMin, [-8.0]),
        [NORMAL]
    );
}

#[test]
fn a_limit_tapers_to_zero_as_a_cell_nears_its_bound() {
    let rules = FeedRules {
        max_cell_v: Some(3.6),
        min_cell_v: Some(2.8),
        ..FeedRules::new(20.0, 40.0)
    };
    let charging = course(
        FeedPolicy::new(rules),
        CellVoltageMax,
        [3.5, 3.575, 3.6, 3.56, 3.55],
    );
    assert_eq!(
        charging,
        [NORMAL, [0xBBBB, 50, 400], FULL, FULL, [0xBBBB, 100, 400]]
    );
    assert_eq!(
        course(FeedPolicy::new(rules), CellVoltageMax, [0.0]),
        [FULL],
        "a BMS writes 0 for unknown"
    );
    assert_eq!(
        course(FeedPolicy::new(rules), CellVoltageMin, [2.85, 2.8]),
        [[0xBBBB, 200, 200], EMPTY]
    );
}

#[test]
fn a_fault_stays_until_a_reading_has_another_status() {
    let (mut policy, mut source) = (policy(), pack(&[(Soc, None), (Voltage, None)]));
    for status in [Some(Status::Fault), None] {
        source.status = status;
        assert_eq!(head(fed(&mut policy, &source)), FAULT);
        assert_eq!(head(words(&policy.block(None, Instant::now()))), FAULT);
    }
    assert_eq!(head(fed(&mut policy, &pack(&[]))), NORMAL);
    assert_eq!(
        words(&policy.block(None, Instant::now()))[..],
        [&[0x5555][..], &[0; 15]].concat()
    );
}

#[test]
fn a_limit_that_the_source_no_longer_writes_is_not_taken_for_no_limit() {
    let (start, mut source) = (Instant::now(), pack(&[(ChargeCurrentLimit, Some(5.0))]));
    source.part_times = vec![(Part::Value(ChargeCurrentLimit), start)];
    let block_after = |seconds| {
        let now = start + Duration::from_secs(seconds);
        policy().block(Some((&source, now)), now)
    };
    assert_eq!(block_after(9).review_at, Some(start + MAX_READING_AGE));
    assert_eq!(
        [9, 10].map(|seconds| head(words(&block_after(seconds)))),
        [[0xBBBB, 50, 400], FULL]
    );
}

#[test]
fn power_limits_are_the_lower_of_ours_and_the_sources_and_the_current_can_be_flipped() {
    let source = pack(&[(DischargePowerLimit, Some(1500.0)), (Current, Some(12.3))]);
    let flipped = fed(
        &mut FeedPolicy::new(FeedRules {
            current_scale: -1.0,
            ..FeedRules::new(20.0, 40.0)
        }),
        &source,
    );
    assert_eq!(
        [1, 2, 7, 14, 15].map(|at| flipped[at]),
        [200, 400, (-123_i16).cast_unsigned(), 10, 15]
    );
}

/// Mostly healthy, with each value often just inside or outside one of its bounds.
fn reading() -> impl Strategy<Value = Reading> {
    let value = |quantity: Quantity, usual: f64, others: &'static [f64]| {
        weighted(0.95, prop_oneof![3 => Just(usual), 1 => select(others)])
            .prop_map(move |value| (quantity, value))
    };
    let own_limit = |quantity: Quantity| {
        weighted(0.2, select(&[0.0, 5.0, 99.0][..])).prop_map(move |it| (quantity, it))
    };
    let values = vec![
        value(Voltage, 52.8, &[0.0, 47.0, 48.0, 58.0, 59.0]).boxed(),
        value(Soc, 50.0, &[0.0, 10.0, 11.0, 12.0, 88.0, 89.0, 90.0, 100.0]).boxed(),
        value(CellVoltageMax, 3.3, &[3.54, 3.56, 3.6, 4.0]).boxed(),
        value(CellVoltageMin, 3.3, &[0.0, 2.8, 2.84, 2.86]).boxed(),
        value(
            CellTemperatureMin,
            20.0,
            &[-25.0, -19.0, -1.0, 0.0, 1.0, 2.0],
        )
        .boxed(),
        value(
            CellTemperatureMax,
            22.0,
            &[48.0, 49.0, 50.0, 51.0, 59.0, 70.0],
        )
        .boxed(),
        own_limit(ChargeCurrentLimit).boxed(),
        own_limit(DischargeCurrentLimit).boxed(),
    ];
    let status = weighted(
        0.9,
        prop_oneof![3 => Just(Status::Normal), 1 => select(&Status::ALL[..])],
    );
    (values, status, weighted(0.95, Just(3300))).prop_map(|(values, status, first_cell)| {
        let mut reading = pack(&values);
        (reading.status, reading.cell_voltages[0]) = (status, first_cell);
        reading
    })
}

/// Whether the last value at or past `stop` has been followed by one that is `back`. It is true if
/// there was none.
fn is_clear(
    history: &[Reading],
    quantity: Quantity,
    stop: impl Fn(f64) -> bool,
    back: impl Fn(f64) -> bool,
) -> bool {
    let mut values = history
        .iter()
        .rev()
        .filter_map(|reading| reading.number(quantity));
    history.last().unwrap().get(quantity).is_some()
        && values
            .find(|&value| stop(value) || back(value))
            .is_none_or(back)
}

/// The conditions of the manual for charge and for discharge, written without the policy's code.
fn conditions_hold(history: &[Reading], age: Duration) -> [bool; 2] {
    let last = history.last().unwrap();
    let is_sound = age < Duration::from_secs(10)
        && last.cell_voltages.iter().all(Option::is_some)
        && last
            .number(Voltage)
            .is_some_and(|volts| (47.52..=58.08).contains(&volts));
    let is_within = |lowest: f64, highest: f64| {
        is_clear(
            history,
            CellTemperatureMin,
            |it| it < lowest,
            |it| it >= lowest + 2.0,
        ) && is_clear(
            history,
            CellTemperatureMax,
            |it| it > highest,
            |it| it <= highest - 2.0,
        )
    };
    let charge = matches!(
        last.status,
        Some(Status::Normal | Status::Warning | Status::NoDischarge)
    ) && is_clear(history, Soc, |it| it >= 90.0, |it| it <= 88.0)
        && is_clear(history, CellVoltageMax, |it| it >= 3.6, |it| it <= 3.55)
        && last
            .number(ChargeCurrentLimit)
            .map_or(is_within(0.0, 50.0), |own| own > 0.0);
    let discharge = matches!(
        last.status,
        Some(Status::Normal | Status::Warning | Status::NoCharge)
    ) && is_clear(history, Soc, |it| it <= 10.0, |it| it >= 12.0)
        && is_clear(history, CellVoltageMin, |it| it <= 2.8, |it| it >= 2.85)
        && last
            .number(DischargeCurrentLimit)
            .map_or(is_within(-20.0, 60.0), |own| own > 0.0);
    [is_sound && charge, is_sound && discharge]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_limit_is_above_zero_exactly_when_every_condition_for_it_is_known_to_hold(
        steps in vec((reading(), select(&[0, 0, 0, 0, 9_999, 10_000, 60_000][..])), 1..40),
    ) {
        let (max_cell_v, min_cell_v) = (Some(3.6), Some(2.8));
        let rules = FeedRules { max_soc_percent: 90.0, min_soc_percent: 10.0, max_cell_v, min_cell_v, ..FeedRules::new(20.0, 40.0) };
        let (mut policy, mut history, read_at) = (FeedPolicy::new(rules), Vec::new(), Instant::now());
        for (reading, millis) in steps {
            let age = Duration::from_millis(millis);
            policy.note_reading(&reading);
            let words = words(&policy.block(Some((&reading, read_at)), read_at + age));
            history.push(reading);
            let allowed = conditions_hold(&history, age);
            prop_assert_eq!([words[1] > 0, words[2] > 0], allowed, "{:X?} for {:?}", words, history.last());
            prop_assert!(words[1] <= 200 && words[2] <= 400);
            prop_assert!((allowed[0] || words[14] == 0) && (allowed[1] || words[15] == 0));
            let last_status = history.iter().rev().find_map(|reading| reading.status);
            prop_assert_eq!(words[0] == 0xAAAA, last_status == Some(Status::Fault));
        }
    }

    #[test]
    fn a_feed_gives_back_its_source_and_never_wraps(mut words: [u16; 16], scale in select(&[1.0, -10.0][..])) {
        words[0] = 0xBBBB;
        let source = block::decode(1, &words.map(Some)).unwrap().calibrated(scale);
        let back = block::decode(1, &fed(&mut policy(), &source).map(Some)).unwrap();
        for quantity in [Voltage, Soc, CellVoltageMin, CellVoltageMax, CellTemperatureMin, CellTemperatureMax] {
            prop_assert_eq!(back.number(quantity), source.number(quantity).or(Some(0.0)));
        }
        prop_assert_eq!(back.number(Current), source.number(Current).map(|amperes| amperes.clamp(-3276.8, 3276.7)));
    }
}
