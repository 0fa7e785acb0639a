//! Scheduling, on a paused clock, against simulated devices.

use parking_lot::Mutex;
use tokio::time::{sleep_until, timeout};
use tokio_modbus::ExceptionCode;
use tokio_modbus::client::Client;

use super::*;
use crate::hub::{Change, Hub};
use crate::model::Sample;
use crate::profile::Purpose;
use crate::rtu::{Request, Response, Seed, Timing};
use crate::sim::{Bus, Device, Faults, Model, Options, Refusal};

type Log = Arc<Mutex<Vec<Duration>>>;

/// A device that is only there from some time on, and whose requests are logged.
struct Plugged {
    device: Box<dyn Device>,
    from: Duration,
    asked: Log,
}

impl Device for Plugged {
    fn address(&self) -> u8 {
        self.device.address()
    }

    fn seed(&self) -> Seed {
        self.device.seed()
    }

    fn answer(
        &mut self,
        request: &Request,
        time: Duration,
    ) -> Option<Result<Response, ExceptionCode>> {
        self.asked.lock().push(time);
        self.device
            .answer(request, time)
            .filter(|_| time >= self.from)
    }

    fn usual_requests(&mut self, time: Duration) -> Vec<Request> {
        self.device.usual_requests(time)
    }

    fn usual_pause(&self) -> Duration {
        self.device.usual_pause()
    }
}

struct Rig {
    changes: mpsc::Receiver<Change>,
    /// The first battery, and its device.
    battery: Arc<Battery>,
    device: Handle,
    _registry: Registry,
}

impl Rig {
    fn start(batteries: &str, bus: Bus) -> Self {
        Self::with_feeds(batteries, "", bus)
    }

    fn with_feeds(batteries: &str, feeds: &str, mut bus: Bus) -> Self {
        let hub = Hub::new("test");
        let (changes, mut registry) = (
            hub.subscribe(Arc::default()),
            Registry::new(Arc::clone(&hub)),
        );
        let config = crate::testing::config(&format!(
            "[[port]]\npath = 'line'\nbattery = [{batteries}]\nfeed = [{feeds}]"
        ));
        let (mut port, (near, far)) = (
            registry.apply(config.ports).remove(0),
            tokio::io::duplex(4096),
        );
        let battery = Arc::clone(&hub.site().batteries[0]);
        let mut line = Line::over(
            Box::new(near),
            port.settings.timing,
            Arc::clone(&port.health),
        );
        let mut far = Line::over(Box::new(far), port.settings.timing, Arc::default());
        tokio::spawn(async move { port.serve(&mut line).await });
        tokio::spawn(async move { bus.run(&mut far).await });
        Self {
            changes,
            device: registry.handles.get(&battery.name).unwrap(),
            battery,
            _registry: registry,
        }
    }

    async fn readings(&mut self, seconds: u64) -> Vec<Arc<Sample>> {
        let mut samples = Vec::new();
        let collect = async {
            while let Some(change) = self.changes.recv().await {
                if let Change::Reading(_, sample) = change {
                    samples.push(sample);
                }
            }
        };
        timeout(Duration::from_secs(seconds), collect)
            .await
            .unwrap_err();
        samples
    }
}

fn device(model: Model, seed: u64) -> Box<dyn Device> {
    let mut options = Options::default();
    (
        options.tower.swap_every,
        options.omara.omara_crc,
        options.omara.blocks,
    ) = (Some(Duration::ZERO), true, vec![8, 8]);
    model.device(1, seed, &options)
}

fn faulty(device: Box<dyn Device>, seed: u64, fault: &str, lateness: u64) -> Bus {
    let mut bus = Bus::new(vec![device], seed);
    bus.faults = Faults {
        injections: vec![fault.parse().unwrap()],
        lateness: Duration::from_millis(lateness),
        echo: seed % 2 == 1,
        ..Faults::NONE
    };
    bus
}

const TOWER: &str = "{ name = 'slot', profile = 'tower' }";
const OMARA: &str =
    "{ name = 'a', profile = 'omara' }, { name = 'b', profile = 'omara', channel = 2 }";

#[tokio::test(start_paused = true)]
async fn a_new_pack_of_any_kind_is_seen_within_five_seconds_of_any_moment() {
    for (kind, millis) in (0..6).flat_map(|kind| {
        (20_000..22_600)
            .step_by(130)
            .map(move |millis| (kind, millis))
    }) {
        let (from, start) = (Duration::from_millis(millis), Instant::now());
        let pack = Plugged {
            device: device(Model::Tower, kind),
            from,
            asked: Log::default(),
        };
        let samples = Rig::start(TOWER, Bus::new(vec![Box::new(pack)], 0))
            .readings(30)
            .await;
        let seen_after = samples[0].read_at - start - from;
        assert!(
            seen_after < Duration::from_secs(5),
            "kind {kind} at {millis} ms: {seen_after:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn every_mix_of_lengths_and_refusals_is_read_whole_within_fifteen_seconds() {
    let refusals = [Refusal::Exception, Refusal::Silence, Refusal::Pad];
    let lengths = (12..=14).flat_map(|id| ["1.1", "2.0"].map(|revision| (id, revision)));
    let ways = refusals
        .into_iter()
        .flat_map(|id| refusals.map(|analog| (id, analog)));
    let coils = [None, Some(Refusal::Exception), Some(Refusal::Silence)];
    for ((id_length, revision), (id_refusal, refusal)) in
        lengths.flat_map(|it| ways.clone().map(move |way| (it, way)))
    {
        for (no_coils, empty_millis, deaf_millis) in coils
            .into_iter()
            .flat_map(|it| [(it, 0, 0), (it, 10_000, 0), (it, 10_520, 0), (it, 0, 10)])
        {
            let mut options = Options::default();
            let tower = &mut options.tower;
            (tower.id_length, tower.revision, tower.no_coils) =
                (Some(id_length), Some(revision.to_owned()), no_coils);
            (tower.id_refusal, tower.refusal, tower.swap_every) =
                (Some(id_refusal), Some(refusal), Some(Duration::ZERO));
            let (from, start) = (Duration::from_millis(empty_millis), Instant::now());
            let pack = Plugged {
                device: Model::Tower.device(1, 0, &options),
                from,
                asked: Log::default(),
            };
            let mut bus = Bus::new(vec![Box::new(pack)], 0);
            bus.faults.deaf_for = Duration::from_millis(deaf_millis);
            let mut rig = Rig::start(TOWER, bus);
            sleep_until(start + from + Duration::from_secs(15)).await;
            let Ok(Change::Reading(_, first)) = rig.changes.try_recv() else {
                panic!("{:?}, {from:?}", options.tower)
            };
            let reading = &first.reading;
            let found = (
                reading.serial.as_ref().map(String::len),
                reading.revision,
                reading.alarms.is_some(),
            );
            assert_eq!(
                found,
                (Some(id_length * 2), Some(revision), no_coils.is_none()),
                "{:?}",
                options.tower
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_pack_that_is_deaf_after_each_answer_is_read_whole_and_then_misses_nothing() {
    for (kind, millis) in
        (0..6).flat_map(|kind| [5, 10, 50, 100, 200, 250].map(|millis| (kind, millis)))
    {
        let mut bus = Bus::new(vec![device(Model::Tower, kind)], 0);
        bus.faults.deaf_for = Duration::from_millis(millis);
        let mut rig = Rig::start(TOWER, bus);
        let first = rig.readings(15).await;
        assert!(
            first
                .first()
                .is_some_and(|it| it.reading.serial.as_ref().unwrap().ends_with('1')),
            "kind {kind}, {millis} ms"
        );
        assert!(
            rig.readings(60).await.len() >= 60,
            "kind {kind}, {millis} ms"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_pack_that_needs_no_pause_gets_none_even_after_one_that_did() {
    let fast = "{ name = 'slot', profile = 'tower', poll_interval = '0s' }";
    let alone = Rig::start(fast, Bus::new(vec![device(Model::Tower, 2)], 0))
        .readings(60)
        .await
        .len();
    // The wire allows 6.2 polls a second.
    assert!(alone > 60 * 59 / 10, "{alone} polls");
    let mut transport = Transport::default();
    let (near, far) = tokio::io::duplex(4096);
    let [mut line, mut far] =
        [near, far].map(|end| Line::over(Box::new(end), Timing::DEFAULT, Arc::default()));
    let mut bus = Bus::new(vec![device(Model::Pcs, 0)], 0);
    bus.faults.deaf_for = Duration::from_millis(200);
    tokio::spawn(async move { bus.run(&mut far).await });
    let request = Request::ReadHoldingRegisters(0, 1);
    let mut pause_after = async |requests: usize, seed| {
        let target = Target { address: 1, seed };
        for _ in 0..requests {
            drop(
                transport
                    .transact(&mut line, target, &request, Purpose::Check)
                    .await
                    .unwrap(),
            );
        }
        let target = Target::standard(1);
        transport
            .transact(&mut line, target, &request, Purpose::Check)
            .await
            .unwrap()
            .unwrap();
        transport.peers.ready_at(1, Purpose::Check).unwrap() - line.heard_at
    };
    assert_eq!(
        pause_after(12, Seed::STANDARD).await,
        Duration::from_millis(260)
    );
    // The device ignores the other seed, so this is an empty slot.
    assert_eq!(
        pause_after(4, crate::profile::omara::SEED).await,
        Duration::ZERO
    );
}

#[tokio::test(start_paused = true)]
async fn dead_devices_cost_a_busy_neighbour_under_a_fifth_of_its_polls() {
    let live = "{ name = 'live', profile = 'tower', poll_interval = '0s' }";
    let polls = async |batteries: &str| {
        Rig::start(batteries, Bus::new(vec![device(Model::Tower, 2)], 0))
            .readings(60)
            .await
            .len()
    };
    let alone = polls(live).await;
    let dead = ["tower", "omara", "pcs"]
        .iter()
        .zip(2..)
        .map(|(it, n)| format!(", {{ name = '{it}', profile = '{it}', address = {n} }}"));
    for others in dead.clone().chain([dead.collect()]) {
        let shared = polls(&format!("{live}{others}")).await;
        assert!(
            shared * 5 > alone * 4,
            "{shared} of {alone} polls beside{others}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn no_lateness_up_to_the_limit_puts_one_array_in_anothers_place() {
    for lateness in (450..2000).step_by(35) {
        let samples = Rig::start(
            OMARA,
            faulty(device(Model::Omara, 0), lateness, "late=0.08", lateness),
        )
        .readings(120)
        .await;
        assert!(
            samples.len() > 8,
            "{} readings at {lateness} ms",
            samples.len()
        );
        for reading in samples.iter().map(|sample| &sample.reading) {
            let is_sound = reading
                .cell_voltages
                .iter()
                .all(|millivolts| matches!(millivolts, Some(11_500..14_000)))
                && reading
                    .cell_temperatures
                    .iter()
                    .all(|tenths| matches!(tenths, Some(200..600)))
                && reading.alarms.as_ref().unwrap().len() <= 1;
            assert!(is_sound, "at {lateness} ms: {reading:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn another_masters_answers_are_never_published_and_polling_returns_when_it_leaves() {
    for (stay, interval) in (20_000..24_000)
        .step_by(40)
        .zip([930, 310, 2700, 7100].into_iter().cycle())
    {
        let mut bus = Bus::new(vec![device(Model::Omara, 0)], 0);
        bus.faults.second_client = Some(Duration::from_millis(interval));
        bus.faults.second_client_stays = Some(Duration::from_millis(stay));
        let mut rig = Rig::start(OMARA, bus);
        let mut samples = rig.readings(40).await;
        if interval < 3000 {
            assert!(
                rig.battery
                    .view(Instant::now())
                    .current
                    .unwrap_err()
                    .contains("another master")
            );
        }
        let later = rig.readings(25).await;
        assert!(!later.is_empty(), "every {interval} ms from {stay} ms");
        samples.extend(later);
        for reading in samples.iter().map(|sample| &sample.reading) {
            let is_sound = reading
                .cell_voltages
                .iter()
                .all(|millivolts| matches!(millivolts, Some(11_500..14_000)))
                && reading.cell_voltages.len() == 8
                && reading.voltage_matches_cells() == Some(true)
                && reading.alarms.as_ref().unwrap().len() <= 1;
            assert!(is_sound, "every {interval} ms from {stay} ms: {reading:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn swaps_on_a_bad_line_never_give_a_cut_serial_or_another_packs_values() {
    let lines = [("all=0.1", 900), ("late=0.12", 1100), ("late=0.12", 1600)];
    for (seed, (fault, lateness)) in (0..18).zip(lines.into_iter().flat_map(|line| [line; 6])) {
        let mut options = Options::default();
        options.tower.swap_every = Some(Duration::from_secs(20));
        let samples = Rig::start(
            TOWER,
            faulty(
                Model::Tower.device(1, seed, &options),
                seed,
                fault,
                lateness,
            ),
        )
        .readings(300)
        .await;
        assert!(
            samples.len() > 20,
            "{} readings with seed {seed}",
            samples.len()
        );
        for reading in samples.iter().map(|sample| &sample.reading) {
            // A cut serial has lost its pack number, which the simulator also puts in the state of
            // health.
            let number: i64 = reading.serial.as_ref().unwrap()["SIM000PACK".len()..]
                .parse()
                .unwrap();
            assert_eq!(
                reading.get(crate::model::Quantity::Soh).unwrap().counts / 10,
                98 - (number - 1) % 9,
                "{reading:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_commands_keeps_the_500_ms_rule_and_leaves_polling_its_half() {
    let asked = Log::default();
    let module = Plugged {
        device: device(Model::Omara, 0),
        from: Duration::ZERO,
        asked: Arc::clone(&asked),
    };
    let mut rig = Rig::start(OMARA, Bus::new(vec![Box::new(module)], 0));
    let results = Arc::new(Mutex::new(Vec::new()));
    for _ in 0..12 {
        let (mut device, results) = (rig.device.clone(), Arc::clone(&results));
        tokio::spawn(async move {
            loop {
                let result = device.call(Request::ReadHoldingRegisters(0x1300, 3)).await;
                results.lock().push(
                    result.map_or_else(|error| error.to_string(), |answer| format!("{answer:?}")),
                );
                sleep(Duration::from_millis(100)).await;
            }
        });
    }
    // Seven requests a poll, each in every other slot.
    assert!(rig.readings(75).await.len() >= 2 * 9);
    assert!(
        asked
            .lock()
            .windows(2)
            .all(|pair| pair[1] - pair[0] >= Duration::from_millis(500))
    );
    for outcome in ["[1450, 1450, 1450]", "queue is full", "waited too long"] {
        assert!(
            results.lock().iter().any(|result| result.contains(outcome)),
            "never {outcome}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_written_before_a_read_has_proved_the_crc_seed() {
    let asked = Log::default();
    let module = Plugged {
        device: device(Model::Omara, 0),
        from: Duration::ZERO,
        asked: Arc::clone(&asked),
    };
    let mut rig = Rig::start(OMARA, Bus::new(vec![Box::new(module)], 0));
    let refusal = rig
        .device
        .call(Request::WriteSingleRegister(0x1300, 1440))
        .await
        .unwrap_err();
    assert!(
        refusal.to_string().contains("CRC is unknown") && asked.lock().is_empty(),
        "{refusal}"
    );
}

/// A PCS at address 2 that logs the time and the charge limit of each write, and misses the first
/// with a limit of 5 A.
struct Forgetful(Arc<Mutex<Vec<(Duration, u16)>>>);

impl Device for Forgetful {
    fn address(&self) -> u8 {
        2
    }

    fn answer(
        &mut self,
        request: &Request,
        time: Duration,
    ) -> Option<Result<Response, ExceptionCode>> {
        let Request::WriteMultipleRegisters(start, words) = request else {
            return None;
        };
        let mut log = self.0.lock();
        log.push((time, words[1]));
        let is_missed =
            words[1] == 50 && log.iter().filter(|&&(_, limit)| limit == 50).count() == 1;
        (!is_missed).then_some(Ok(Response::WriteMultipleRegisters(*start, 16)))
    }

    fn usual_requests(&mut self, _time: Duration) -> Vec<Request> {
        Vec::new()
    }

    fn usual_pause(&self) -> Duration {
        Duration::ZERO
    }
}

#[tokio::test(start_paused = true)]
async fn a_lowered_limit_goes_out_at_once_is_repeated_if_missed_and_ends_after_ten_seconds() {
    use crate::model::Quantity::*;
    let (log, start) = (Arc::<Mutex<Vec<_>>>::default(), Instant::now());
    let rig = Rig::with_feeds(
        "{ name = 'slot', profile = 'tower', poll_interval = '1h', stale_after = '2h' }",
        "{ battery = 'slot', address = 2, max_charge_a = 20, max_discharge_a = 40 }",
        Bus::new(
            vec![
                device(Model::Tower, 0),
                Box::new(Forgetful(Arc::clone(&log))),
            ],
            0,
        ),
    );
    sleep(Duration::from_millis(5300)).await;
    let battery = &rig.battery;
    let mut reading = battery.current(Instant::now()).unwrap().reading.clone();
    reading.set(ChargeCurrentLimit, Some(5), 0);
    battery.publish(reading, Instant::now(), Duration::from_secs(7200));
    let (lowered_at, before) = (start.elapsed(), log.lock().len());
    sleep(Duration::from_secs(12)).await;

    let log = log.lock();
    let writes: Vec<_> = log[before..]
        .iter()
        .map(|&(time, limit)| ((time - lowered_at).as_millis(), limit))
        .collect();
    assert_eq!(log[before - 1].1, 200);
    assert!(
        matches!(writes[..2], [(..100, 50), (..700, 50)]),
        "{writes:?}"
    );
    assert!(
        matches!(
            writes.iter().find(|&&(_, limit)| limit == 0),
            Some((10_000..10_100, _))
        ),
        "{writes:?}"
    );
}
