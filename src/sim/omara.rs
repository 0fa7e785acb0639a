//! A string monitor on two strings of 12 V lead-acid blocks.

use std::collections::HashMap;
use std::time::Duration;

use tokio_modbus::ExceptionCode::{
    self, IllegalDataAddress, IllegalDataValue, IllegalFunction, ServerDeviceBusy,
};

use super::life::{Life, Moment, Traits};
use super::{Answer, BROKEN_SENSOR, Device, Options, read, word};
use crate::profile::omara::{READ_LIVE, SEED};
use crate::rtu::{Request, Response, Seed, pdu};

const SLOTS: u16 = 65;
/// The document demands 500 ms. This is a little less, since a busy machine may delay a request.
const MIN_SPACING: Duration = Duration::from_millis(400);
const NO_SENSOR: ExceptionCode = ExceptionCode::new(0x05);

#[derive(Debug, Clone, Default, clap::Args)]
pub struct OmaraOptions {
    /// Blocks on each channel [default: 24,16]
    #[arg(long, value_delimiter = ',', value_name = "N,N", value_parser = clap::value_parser!(u16).range(..=65))]
    pub blocks: Vec<u16>,
    /// Both channels are one string
    #[arg(long)]
    pub merged: bool,
    /// Reads of this channel's blocks get exception 05
    #[arg(long, value_name = "CHANNEL", value_parser = clap::value_parser!(u16).range(1..=2))]
    pub dead_channel: Option<u16>,
    /// Start the CRC from 0x4141, as the maker's document prints it
    #[arg(long)]
    pub omara_crc: bool,
}

pub struct Module {
    seed: Seed,
    lives: [Life; 2],
    settings: HashMap<u16, u16>,
    asked_at: Option<Duration>,
    dead_channel: Option<u16>,
    has_broken_sensor: bool,
}

impl Module {
    pub fn new(address: u8, seed: u64, all_options: &Options) -> Self {
        let (options, traits) = (&all_options.omara, all_options.traits);
        let blocks = if options.blocks.is_empty() {
            &[24, 16]
        } else {
            &options.blocks[..]
        };
        let [first, second] = [0, 1].map(|channel| blocks.get(channel).copied().unwrap_or(0));
        let limits = [30_000, (-30_000_i16).cast_unsigned()];
        let module = [
            address.into(),
            9600,
            1,
            first,
            second,
            0,
            0,
            limits[0],
            limits[1],
            limits[0],
            limits[1],
            3000,
            0,
            2048,
            4095,
        ];
        let mut settings: HashMap<_, _> = (0x1500..)
            .zip(module.into_iter().chain([options.merged.into()]))
            .collect();
        for slot in 0..2 * SLOTS {
            let pages = [
                (0x10, slot % SLOTS + 1),
                (0x11, 450),
                (0x12, 0),
                (0x13, 1450),
                (0x14, 1080),
                (0x16, 0),
                (0x17, 0),
                (0x18, 1),
            ];
            settings.extend(pages.map(|(page, value)| (page << 8 | slot, value)));
        }
        settings.insert(0x10A0, 0);
        let lives = [(0, traits.weak_cell), (1, None)].map(|(channel, weak_cell)| {
            Life::new(
                seed.wrapping_mul(31).wrapping_add(channel),
                Traits {
                    weak_cell,
                    ..traits
                },
            )
        });
        Self {
            seed: if options.omara_crc {
                SEED
            } else {
                Seed::STANDARD
            },
            lives,
            settings,
            asked_at: None,
            dead_channel: options.dead_channel,
            has_broken_sensor: all_options.broken_sensor,
        }
    }

    fn setting(&self, register: u16) -> u16 {
        self.settings.get(&register).copied().unwrap_or_default()
    }

    /// The temperature and voltage registers of the block in a slot.
    fn block(&self, moments: &[Moment; 2], slot: u16) -> Option<[u16; 2]> {
        let (moment, index) = (
            moments.get(usize::from(slot / SLOTS))?,
            usize::from(slot % SLOTS),
        );
        let drift = moment.drift.get(index)?;
        let heat = if moment.troubled == Some(index) {
            22.0
        } else {
            0.0
        };
        let volts =
            12.3 + 0.9 * moment.charge + 0.35 * moment.flow + 0.09 * moment.voltage_drift(index);
        let measured = [
            (0x1600, word(moment.celsius + drift + heat, 10.0)),
            (0x1700, word(volts, 100.0)),
        ];
        Some(measured.map(|(page, word)| word.wrapping_add(self.setting(page + slot))))
    }

    fn register(&self, moments: &[Moment; 2], address: u16) -> Option<u16> {
        let (page, slot) = (address >> 8, address & 0xFF);
        let string = |channel: u16| {
            (channel * SLOTS..(channel + 1) * SLOTS).filter_map(|slot| self.block(moments, slot))
        };
        let volts = |channel| {
            string(channel)
                .map(|[_, volts]| f64::from(volts) / 100.0)
                .sum::<f64>()
        };
        let current = |channel: u16| word(moments[usize::from(channel)].flow * 2.4, 10_000.0);
        let outside = |value: u16, high: u16, low: u16| {
            let [value, high, low] =
                [value, self.setting(high), self.setting(low)].map(u16::cast_signed);
            u16::from(value > high) | u16::from(value < low) << 1
        };
        let current_alarm =
            |channel| outside(current(channel), 0x1507 + 2 * channel, 0x1508 + 2 * channel);
        Some(match (page, slot) {
            (0, 1) if self.has_broken_sensor => BROKEN_SENSOR,
            (0 | 1, ..130) => self
                .block(moments, slot)
                .map_or(0, |block| block[usize::from(page)]),
            (2, ..130) => self.block(moments, slot).map_or(0, |[celsius, volts]| {
                let bits = outside(volts, 0x1300 + slot, 0x1400 + slot)
                    | outside(celsius, 0x1100 + slot, 0x1200 + slot) << 2;
                bits * self.setting(0x1800 + slot)
            }),
            (3, 0) if self.setting(0x150F) == 1 => word(volts(0) + volts(1), 10.0),
            (3, 0 | 1) => word(volts(slot), 10.0),
            (3, 2 | 3) => current(slot - 2),
            (3, 4) => (current_alarm(0) | current_alarm(1) << 2) * self.setting(0x1502),
            (3, 5 | 6) => word(2048.0 + moments[usize::from(slot - 5)].flow * 1638.0, 1.0),
            (3, 7) => 100,
            _ => return self.settings.get(&address).copied(),
        })
    }

    fn read(&mut self, start: u16, count: u16, time: Duration) -> Result<Vec<u16>, ExceptionCode> {
        let slots = (start & 0xFF)..(start & 0xFF) + count;
        if count > SLOTS {
            return Err(IllegalDataValue);
        } else if slots.start < SLOTS && slots.end > SLOTS {
            return Err(IllegalDataAddress);
        } else if start < 0x0300 && self.dead_channel == Some(slots.start / SLOTS + 1) {
            return Err(NO_SENSOR);
        }
        let counts = [self.setting(0x1503), self.setting(0x1504)];
        let moments = [0, 1].map(|channel| self.lives[channel].at(time, counts[channel].into()));
        read(start, count, |address| self.register(&moments, address))
    }

    fn write(&mut self, start: u16, words: &[u16]) -> Result<(), ExceptionCode> {
        read(start, words.len() as u16, |register| {
            self.settings.get(&register).copied()
        })?;
        let is_valid = |(register, &word): (u16, &u16)| match register {
            0x1000..=0x10A0 => (1..=SLOTS).contains(&word),
            0x1500 => (1..=247).contains(&word),
            0x1501 => (2400..=57_600).contains(&word),
            0x1503 | 0x1504 => word <= SLOTS,
            0x1502 | 0x150F | 0x1800.. => word <= 1,
            _ => true,
        };
        if !(start..).zip(words).all(is_valid) {
            return Err(IllegalDataValue);
        }
        self.settings.extend((start..).zip(words.iter().copied()));
        Ok(())
    }

    fn read_live(&mut self, address: u16, time: Duration) -> Answer {
        let [high, low] = self.read(address, 1, time)?[0].to_be_bytes();
        let (channel, index) = ((address & 0xFF) / SLOTS, (address & 0xFF) % SLOTS);
        match address {
            ..0x0300 if index >= self.setting(0x1503 + channel) => Err(NO_SENSOR),
            ..0x0308 => Ok(Response::Custom(READ_LIVE, vec![2, high, low].into())),
            _ => Err(IllegalDataAddress),
        }
    }
}

impl Device for Module {
    fn address(&self) -> u8 {
        self.setting(0x1500) as u8
    }

    fn seed(&self) -> Seed {
        self.seed
    }

    fn answer(&mut self, request: &Request, time: Duration) -> Option<Answer> {
        if self
            .asked_at
            .replace(time)
            .is_some_and(|before| time < before + MIN_SPACING)
        {
            return Some(Err(ServerDeviceBusy));
        }
        let (start, count) = pdu::span(request).unwrap_or_default();
        Some(match request {
            Request::ReadHoldingRegisters(..) => self
                .read(start, count, time)
                .map(Response::ReadHoldingRegisters),
            Request::ReadInputRegisters(..) => self
                .read(start, count, time)
                .map(Response::ReadInputRegisters),
            Request::Custom(READ_LIVE, _) => self.read_live(start, time),
            &Request::WriteSingleRegister(_, word) => self
                .write(start, &[word])
                .map(|()| Response::WriteSingleRegister(start, word)),
            Request::WriteMultipleRegisters(0x1500..=0x150F, words) => self
                .write(start, words)
                .map(|()| Response::WriteMultipleRegisters(start, count)),
            Request::WriteMultipleRegisters(..) => Err(IllegalDataAddress),
            _ => Err(IllegalFunction),
        })
    }

    fn answer_second_client(&mut self, request: &Request, time: Duration) -> Option<Answer> {
        let (start, count) = pdu::span(request)?;
        Some(
            self.read(start, count, time)
                .map(Response::ReadHoldingRegisters),
        )
    }

    fn usual_requests(&mut self, _time: Duration) -> Vec<Request> {
        let strings = [0, 1].map(|channel| (channel * SLOTS, self.setting(0x1503 + channel)));
        let arrays = strings
            .into_iter()
            .filter(|&(_, count)| count > 0)
            .flat_map(|(first, count)| [0x000, 0x100, 0x200].map(|page| (page + first, count)));
        [(0x1500, 16), (0x0300, 8)]
            .into_iter()
            .chain(arrays)
            .map(|(start, count)| Request::ReadHoldingRegisters(start, count))
            .collect()
    }

    fn usual_pause(&self) -> Duration {
        Duration::from_millis(600)
    }
}
