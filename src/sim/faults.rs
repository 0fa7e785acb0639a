//! What a bad line does to a frame.

use std::str::FromStr;
use std::time::Duration;

use clap::ValueEnum;

use crate::rtu::{Frame, Seed};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Damage {
    Late,
    Split,
    Noise,
    Truncate,
    Bitflip,
    WrongCount,
    Foreign,
    Drop,
}

/// `KIND[=RATE]` on the command line; `None` stands for every kind.
#[derive(Debug, Clone, Copy)]
pub struct Injection(pub Option<Damage>, pub f64);

impl FromStr for Injection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (kind, rate) = text.split_once('=').unwrap_or((text, "0.1"));
        let rate = rate
            .parse()
            .ok()
            .filter(|rate| (0.0..=1.0).contains(rate))
            .ok_or("the rate is a number from 0 to 1")?;
        let damage = (kind != "all")
            .then(|| Damage::from_str(kind, true))
            .transpose();
        Ok(Self(
            damage.map_err(|_| format!("{kind:?} is no fault; see --help"))?,
            rate,
        ))
    }
}

#[derive(Debug, Clone, clap::Args)]
pub struct Faults {
    /// Damage a share of the frames, 0.1 by default: late, split, noise, truncate, bitflip,
    /// wrong-count, foreign, drop or all
    #[arg(long = "fault", value_name = "KIND[=RATE]", value_delimiter = ',')]
    pub injections: Vec<Injection>,
    /// How late a late answer is
    #[arg(long, default_value = "900ms", value_parser = crate::text::duration)]
    pub lateness: Duration,
    /// Play back each frame received, as some adapters do
    #[arg(long)]
    pub echo: bool,
    /// Put a 00 byte before each answer, as a badly biased line does
    #[arg(long)]
    pub stray_byte: bool,
    /// How long a device hears nothing after each of its answers
    #[arg(long, default_value = "0s", value_parser = crate::text::duration)]
    pub deaf_for: Duration,
    /// With --tcp, greet each client with a banner, and with the frames that passed while no client
    /// was connected
    #[arg(long, requires = "tcp")]
    pub server_cache: bool,
    /// With --tcp, each connection stays open but stops answering after this time
    #[arg(long, value_name = "DURATION", value_parser = crate::text::duration, requires = "tcp")]
    pub mute_after: Option<Duration>,
    /// Another client of the device server reads from register 0 this often, and its answers reach
    /// everybody
    #[arg(long, value_name = "INTERVAL", value_parser = crate::text::duration)]
    pub second_client: Option<Duration>,
    /// That client comes and goes, each time for this long [default: it stays]
    #[arg(long, value_name = "DURATION", value_parser = crate::text::duration, requires = "second_client")]
    pub second_client_stays: Option<Duration>,
}

impl Faults {
    pub const NONE: Self = Self {
        injections: Vec::new(),
        lateness: Duration::ZERO,
        echo: false,
        stray_byte: false,
        deaf_for: Duration::ZERO,
        server_cache: false,
        mute_after: None,
        second_client: None,
        second_client_stays: None,
    };

    pub fn choose(&self, random: &mut fastrand::Rng) -> Option<Damage> {
        let &Injection(damage, _) = self
            .injections
            .iter()
            .find(|injection| random.f64() < injection.1)?;
        damage.or_else(|| random.choice(Damage::value_variants()).copied())
    }

    /// The bytes that arrive, each piece with its delay.
    pub fn apply(
        &self,
        damage: Option<Damage>,
        frame: &Frame,
        random: &mut fastrand::Rng,
    ) -> Vec<(Duration, Vec<u8>)> {
        let mut bytes = frame.bytes().to_vec();
        match damage {
            None => {}
            Some(Damage::Drop) => return Vec::new(),
            Some(Damage::Late) => return vec![(self.lateness, bytes)],
            Some(Damage::Split) => {
                let (size, pause) = (
                    bytes.len().div_ceil(random.usize(2..=4)),
                    Duration::from_millis(random.u64(10..=60)),
                );
                return (0..)
                    .zip(bytes.chunks(size))
                    .map(|(index, piece)| (pause * index, piece.to_vec()))
                    .collect();
            }
            Some(Damage::Noise) => {
                let at = if random.bool() { 0 } else { bytes.len() };
                bytes.splice(at..at, (0..random.usize(1..=8)).map(|_| random.u8(..)));
            }
            Some(Damage::Truncate) => bytes.truncate(random.usize(1..bytes.len() - 1)),
            Some(Damage::Bitflip) => {
                bytes[random.usize(..frame.bytes().len())] ^= 1 << random.u8(..8)
            }
            Some(Damage::WrongCount) => {
                // The answer lacks one register, but its CRC is valid.
                let mut pdu = frame.pdu().to_vec();
                if let [0x01..=0x04, count @ 3..=0xFF, ..] = &mut pdu[..] {
                    *count -= 2;
                }
                pdu.truncate((pdu.len() - 2).max(1));
                bytes = Frame::new(frame.address(), &pdu, frame.seed())
                    .bytes()
                    .to_vec();
            }
            Some(Damage::Foreign) => {
                // An answer of the same length comes from another address, with other values.
                let head = if matches!(frame.function(), 0x0F | 0x10) {
                    6
                } else {
                    2
                };
                let other = frame
                    .pdu()
                    .iter()
                    .enumerate()
                    .map(|(index, &byte)| if index < head { byte } else { !byte });
                bytes.splice(
                    0..0,
                    Frame::new(
                        frame.address() % 100 + 101,
                        &other.collect::<Vec<_>>(),
                        Seed::STANDARD,
                    )
                    .bytes()
                    .to_vec(),
                );
            }
        }
        vec![(Duration::ZERO, bytes)]
    }
}
