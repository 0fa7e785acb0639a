//! A clock that jumps neither wipes history nor reorders it.

use super::*;

const YEAR: i64 = 365 * DAY;

/// Reads for ten minutes at each voltage. Before each but the first, the clock jumps.
fn site_after(jumps: &[i64]) -> Site {
    let mut site = Site::new(LARGE);
    for (volts, jump) in (50..).zip([0].iter().chain(jumps)) {
        site.clock += jump;
        site.wait(0);
        site.read(&resting(volts), 10, MINUTE);
        site.save();
    }
    site
}

fn ten_minutes_each(volts: &[f64]) -> Vec<(i64, f64)> {
    (0..)
        .zip(volts.iter().flat_map(|&volts| [volts; 10]))
        .collect()
}

#[test]
fn a_jump_back_overwrites_nothing_and_is_reported() {
    for jump in [-5 * MINUTE, -HOUR, -30 * DAY, -START] {
        let mut site = site_after(&[jump]);
        assert_eq!(
            site.volts(-DAY, HOUR),
            ten_minutes_each(&[50.0, 51.0]),
            "{jump}"
        );
        assert!(site.health.clock_problem.get().is_some());
    }
}

#[test]
fn a_jump_forward_leaves_a_gap_and_keeps_the_minutes() {
    let mut site = site_after(&[10 * YEAR]);
    assert_eq!(site.volts(0, HOUR), ten_minutes_each(&[50.0]));
    assert_eq!(site.volts(10 * YEAR, 10 * YEAR + HOUR).len(), 10);
}

#[test]
fn what_was_stored_during_a_wrong_jump_forward_comes_back_with_the_clock() {
    let mut site = site_after(&[10 * YEAR, -10 * YEAR]);
    assert_eq!(
        site.volts(0, 20 * YEAR),
        ten_minutes_each(&[50.0, 51.0, 52.0])
    );
    assert!(site.health.clock_problem.get().is_none());
}

#[test]
fn what_was_read_before_the_clock_was_set_moves_to_its_true_time() {
    let mut site = site_after(&[]);
    site.clock = 0;
    site.open(LARGE);
    site.read(&pack("A", 51, -5), 3, MINUTE);
    site.read(&resting(51), 2, MINUTE);
    site.save();
    site.clock = START + 5 * HOUR;
    site.wait(0);
    let points = site.volts(0, DAY);
    assert_eq!(points[..10], ten_minutes_each(&[50.0]));
    assert_eq!(
        points[10..],
        Vec::from_iter((295..300).map(|minute| (minute, 51.0)))
    );
    let records = site
        .history()
        .read(|file| file.records(Owner::Pack("A"), 0..=i64::MAX, 10));
    assert_eq!(records.unwrap()[0].start, START + 295 * MINUTE);
}

#[test]
fn the_archive_lets_a_clock_that_was_set_back_catch_up() {
    let mut site = site_after(&[-HOUR]);
    site.read(&resting(52), 4 * 60, MINUTE);
    assert!(site.health.clock_problem.get().is_none());
    assert!(site.volts(0, DAY).is_sorted_by_key(|&(_, volts)| volts));
}
