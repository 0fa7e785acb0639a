//! What is kept, and at which step it is answered.

use super::*;
use crate::model::Spec;

#[test]
fn a_minute_has_the_extremes_and_the_mean_of_its_readings_saved_or_not() {
    let mut site = Site::new(LARGE);
    site.read(&resting(48), 3, 1000);
    site.save();
    let mut other = resting(56);
    other.cell_voltages[1] = None;
    site.read(&other, 1, 1000);
    for _ in ["partly in memory", "saved", "folded"] {
        let point = site.trend(0, HOUR).points[&START].clone();
        let cells = point.cells(&Spec::CELL_VOLTAGES);
        let [first, second] = [0, 1].map(|i| {
            cells[i]
                .unwrap()
                .decimals(&Spec::CELL_VOLTAGES)
                .map(|it| it.to_f64())
        });
        assert_eq!((first, second), ([3.0, 3.125, 3.5], [3.001; 3]));
        assert_eq!(site.volts(0, HOUR), [(0, 50.0)]);
        site.save();
        site.wait(HOUR);
        site.save();
    }
}

#[test]
fn a_gap_has_no_points() {
    let mut site = Site::new(LARGE);
    site.read(&resting(50), 2, MINUTE);
    site.wait(10 * MINUTE);
    site.read(&resting(51), 1, MINUTE);
    assert_eq!(site.volts(0, HOUR), [(0, 50.0), (1, 50.0), (12, 51.0)]);
}

#[test]
fn minutes_last_for_a_week_and_a_large_range_is_answered_coarser() {
    let mut site = Site::new(LARGE);
    for day in 0..10 {
        site.read(&resting(40 + day), 72, 20 * MINUTE);
        site.save();
    }
    let step = |site: &mut Site, from, to| site.trend(from, to).step;
    assert_eq!(step(&mut site, 3 * DAY, 3 * DAY + HOUR), MINUTE);
    assert_eq!(step(&mut site, DAY, DAY + HOUR), HOUR);
    assert_eq!(step(&mut site, 3 * DAY, 10 * DAY), 10 * MINUTE);
    let all = site.volts(-START, 100 * DAY);
    assert_eq!(
        (all.len(), all[0], all[239]),
        (240, (0, 40.0), (239 * 60, 49.0))
    );
}

#[test]
fn the_cap_drops_fine_detail_first() {
    const CAP: u64 = 256 << 10;
    let mut site = Site::new(CAP);
    for _ in 0..6 * 4 {
        site.read(&pack("A", 50, -5), 30, 2 * MINUTE);
        site.read(&resting(50), 150, 2 * MINUTE);
        site.save();
        let files = std::fs::read_dir(site.folder.path()).unwrap();
        assert!(
            files
                .map(|it| it.unwrap().metadata().unwrap().len())
                .sum::<u64>()
                <= CAP * 9 / 8
        );
    }
    assert_eq!(site.trend(0, HOUR).step, HOUR);
    assert_eq!(site.trend(6 * DAY - HOUR, 6 * DAY).step, MINUTE);
    assert_eq!(site.volts(0, 6 * DAY).len(), 6 * 24);
    assert_eq!(site.record_count(Owner::Battery("slot")), 6 * 4);
}

#[test]
fn a_pack_keeps_its_visits_and_records_through_swaps() {
    let mut site = Site::new(LARGE);
    for serial in ["A", "B", "A"] {
        site.read(&pack(serial, 50, 5), 6, 10_000);
        site.save();
        site.read(&pack(serial, 50, 5), 6, 10_000);
    }
    site.read(&resting(50), 6, 10_000);
    let visits = site
        .history()
        .read(|file| file.visits("A", i64::MAX, 10))
        .unwrap();
    let seconds = visits
        .iter()
        .map(|it| [it.start, it.end].map(|time| (time - START) / 1000));
    assert_eq!(Vec::from_iter(seconds), [[240, 410], [0, 110]]);
    let counts = [Owner::Pack("A"), Owner::Pack("B"), Owner::Battery("slot")];
    assert_eq!(counts.map(|owner| site.record_count(owner)), [2, 1, 3]);
}

#[test]
fn two_slots_with_the_same_serial_have_one_visit_each() {
    let mut site = Site::new(LARGE);
    for _ in 0..5 {
        for _ in 0..3 {
            site.read(&resting(50), 1, 500);
            let now = site.now();
            site.history()
                .add_reading(&Arc::from("twin"), now.elapsed, &resting(50));
            site.wait(500);
        }
        site.save();
    }
    let pack = site.history().read(|file| file.pack("A")).unwrap().unwrap();
    assert_eq!(pack.visit_count, 2);
}
