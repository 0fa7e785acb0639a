//! A swap-cabinet slot, and the packs that pass through it.

use std::time::Duration;

use clap::builder::TypedValueParser;
use tokio_modbus::ExceptionCode;

use super::life::Life;
use super::{Answer, BROKEN_SENSOR, Device, Options, read, word};
use crate::rtu::{Request, Response};

const EMPTY_FOR: Duration = Duration::from_secs(7);
const DEFAULT_SWAP_EVERY: Duration = Duration::from_secs(90);
const CAPACITY_AH: f64 = 20.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Refusal {
    Exception,
    Silence,
    /// Zeros
    Pad,
}

#[derive(Debug, Clone, Default, clap::Args)]
pub struct TowerOptions {
    /// Every pack's revision [default: it varies]
    #[arg(long, value_parser = ["1.1", "2.0"])]
    pub revision: Option<String>,
    /// Every pack's id length in registers [default: it varies]
    #[arg(long, value_parser = clap::value_parser!(u8).range(12..=14).map(usize::from))]
    pub id_length: Option<usize>,
    /// How packs respond to a read that is too long [default: it varies]
    #[arg(long)]
    pub refusal: Option<Refusal>,
    /// How packs respond to an id read that is too long [default: as --refusal]
    #[arg(long)]
    pub id_refusal: Option<Refusal>,
    /// Packs have no coils, and refuse to read them in this way
    #[arg(long, value_name = "REFUSAL", value_parser = coil_refusal)]
    pub no_coils: Option<Refusal>,
    /// How often the pack is swapped, the slot staying empty for 7 s; 0s for never [default: 90s]
    #[arg(long, value_parser = crate::text::duration)]
    pub swap_every: Option<Duration>,
}

fn coil_refusal(text: &str) -> Result<Refusal, &'static str> {
    clap::ValueEnum::from_str(text, true)
        .ok()
        .filter(|&it| it != Refusal::Pad)
        .ok_or("use exception or silence")
}

struct Pack {
    number: u64,
    is_v2: bool,
    id: Vec<u8>,
    refusal: Refusal,
    cells: usize,
    life: Life,
}

pub struct Slot {
    address: u8,
    seed: u64,
    options: Options,
    pack: Pack,
}

impl Pack {
    fn new(
        seed: u64,
        number: u64,
        Options {
            tower: options,
            traits,
            ..
        }: &Options,
    ) -> Self {
        const KINDS: [(bool, usize, Refusal, usize); 6] = [
            (true, 12, Refusal::Exception, 20),
            (false, 13, Refusal::Exception, 17),
            (true, 14, Refusal::Exception, 16),
            (false, 13, Refusal::Pad, 20),
            (true, 12, Refusal::Silence, 16),
            (false, 13, Refusal::Silence, 15),
        ];
        let (is_v2, id_length, refusal, cells) = KINDS[(seed.wrapping_add(number) % 6) as usize];
        let digits = options.id_length.unwrap_or(id_length) * 2 - "SIM000PACK".len();
        Self {
            number,
            is_v2: options
                .revision
                .as_ref()
                .map_or(is_v2, |revision| revision == "2.0"),
            id: format!("SIM{:03}PACK{:0digits$}", seed % 1000, number + 1).into_bytes(),
            refusal: options.refusal.unwrap_or(refusal),
            cells,
            life: Life::new(seed.wrapping_mul(7919).wrapping_add(number), *traits),
        }
    }

    fn analog(&mut self, time: Duration, has_broken_sensor: bool) -> Vec<u16> {
        let moment = self.life.at(time, self.cells);
        let (volts, celsius) = (moment.cell_volts(), moment.celsius);
        let mut words = vec![
            word(volts.iter().sum(), 100.0),
            self.cells as u16,
            word(moment.charge, 100.0),
            word(moment.charge * CAPACITY_AH, 100.0),
            98 - (self.number % 9) as u16,
            word(moment.flow * 12.0, 100.0),
            word(celsius - 3.0, 1.0),
            word(celsius, 1.0),
            if has_broken_sensor {
                BROKEN_SENSOR
            } else {
                word(celsius + 4.0, 1.0)
            },
        ];
        words.extend((0..20).map(|cell| volts.get(cell).map_or(0, |&volts| word(volts, 1000.0))));
        if self.is_v2 {
            words.extend([word(celsius + 2.0, 1.0), 0, 0, 0, 0]);
        }
        words
    }

    fn coils(&mut self, time: Duration) -> Vec<u16> {
        let troubled = self.life.at(time, self.cells).troubled;
        (0..52)
            .map(|coil| {
                troubled
                    .is_some_and(|cell| coil == 1 || coil == 12 + cell)
                    .into()
            })
            .collect()
    }
}

impl Slot {
    pub fn new(address: u8, seed: u64, options: Options) -> Self {
        Self {
            address,
            seed,
            pack: Pack::new(seed, 0, &options),
            options,
        }
    }

    fn pack(&mut self, time: Duration) -> Option<&mut Pack> {
        let stay = self.options.tower.swap_every.unwrap_or(DEFAULT_SWAP_EVERY);
        let period = (stay + EMPTY_FOR).as_millis();
        if !stay.is_zero() {
            let number = (time.as_millis() / period) as u64;
            if number != self.pack.number {
                self.pack = Pack::new(self.seed, number, &self.options);
            }
        }
        (stay.is_zero() || time.as_millis() % period < stay.as_millis()).then_some(&mut self.pack)
    }
}

impl Device for Slot {
    fn address(&self) -> u8 {
        self.address
    }

    fn answer(&mut self, request: &Request, time: Duration) -> Option<Answer> {
        let TowerOptions {
            id_refusal,
            no_coils,
            ..
        } = self.options.tower;
        let has_broken_sensor = self.options.broken_sensor;
        let pack = self.pack(time)?;
        let (start, count, first, mut table, padded_len, refusal) = match *request {
            Request::ReadCoils(start, count) if no_coils.is_some() => {
                (start, count, 0, Vec::new(), 0, no_coils)
            }
            Request::ReadCoils(start, count) => (start, count, 0, pack.coils(time), 52, None),
            Request::ReadHoldingRegisters(start @ 1000.., count) => {
                let id = pack
                    .id
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&pair| u16::from_be_bytes(pair))
                    .collect();
                (start, count, 1000, id, 16, id_refusal)
            }
            Request::ReadHoldingRegisters(start, count) => (
                start,
                count,
                0,
                pack.analog(time, has_broken_sensor),
                34,
                None,
            ),
            _ => return Some(Err(ExceptionCode::IllegalFunction)),
        };
        let refusal = refusal.unwrap_or(pack.refusal);
        if refusal == Refusal::Pad {
            table.resize(padded_len, 0);
        }
        match (
            read(start, count, |address| {
                table.get(usize::from(address - first)).copied()
            }),
            request,
        ) {
            (Err(_), _) if refusal == Refusal::Silence => None,
            (coils, Request::ReadCoils(..)) => {
                Some(coils.map(|coils| {
                    Response::ReadCoils(coils.iter().map(|&coil| coil == 1).collect())
                }))
            }
            (words, _) => Some(words.map(Response::ReadHoldingRegisters)),
        }
    }

    fn usual_requests(&mut self, time: Duration) -> Vec<Request> {
        self.pack(time);
        vec![
            Request::ReadHoldingRegisters(1000, self.pack.id.len() as u16 / 2),
            Request::ReadHoldingRegisters(0, if self.pack.is_v2 { 30 } else { 29 }),
            Request::ReadCoils(0, 52),
        ]
    }

    fn usual_pause(&self) -> Duration {
        Duration::from_millis(330)
    }
}
