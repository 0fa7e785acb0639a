//! The requests of one command. A write only counts once it has been read back.

use std::ops::Range;

use super::value::{Cells, CommandError, Value};
use super::written::{self, CellWrite};
use crate::model::Fault;
use crate::port::Handle;
use crate::port::handle::{Move, Refusal};
use crate::profile::DIALECT;
use crate::profile::{Catalog, Effect, Scope, Setting};
use crate::rtu::{Request, pdu};

/// Enough to try both CRC seeds and ride out one damaged answer.
const READ_ATTEMPTS: usize = 4;

enum Failure {
    /// The device said no.
    Refused(String),
    /// The device may or may not have acted.
    Unanswered(String),
}

impl From<Failure> for String {
    fn from((Failure::Refused(why) | Failure::Unanswered(why)): Failure) -> Self {
        why
    }
}

pub struct Session {
    device: Handle,
    catalog: &'static Catalog,
    channel: u8,
    cells: Cells,
    scale: f64,
    layout: Vec<u16>,
}

impl Session {
    pub fn new(
        device: Handle,
        catalog: &'static Catalog,
        channel: u8,
        cells: Cells,
        scale: f64,
    ) -> Self {
        Self {
            device,
            catalog,
            channel,
            cells,
            scale,
            layout: Vec::new(),
        }
    }

    /// Reads where the cells are. That also proves the CRC seed before anything is written.
    pub async fn begin(&mut self) -> Result<(), String> {
        self.layout = read(&self.device, self.catalog.layout.clone(), READ_ATTEMPTS).await?;
        Ok(())
    }

    pub async fn get_all(&mut self) -> Result<Value, String> {
        let has_cells = (self.catalog.cells)(&self.layout, self.channel).is_ok();
        let mut values = Vec::new();
        for setting in self.catalog.settings {
            let is_write_only =
                setting.effect == Effect::MovesSensor && setting.scope == Scope::Device;
            if !is_write_only && (has_cells || setting.scope != Scope::Cell) {
                values.push((
                    setting,
                    self.get(setting)
                        .await
                        .map_err(|why| format!("{}: {why}", setting.name))?,
                ));
            }
        }
        Ok(Value::EachSetting(values))
    }

    pub async fn get(&mut self, setting: &Setting) -> Result<Value, String> {
        let known = |register: u16| {
            self.layout.get(usize::from(
                register.checked_sub(self.catalog.layout.start)?,
            ))
        };
        let words = match self
            .registers(setting)?
            .first()
            .and_then(|run| known(run.start))
        {
            Some(&word) => vec![word],
            None => self.read_back(setting).await?,
        };
        Ok(self.value(setting, &words))
    }

    pub async fn read_live(
        &mut self,
        setting: &Setting,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Value, String> {
        let registers: Vec<_> = self.registers(setting)?.into_iter().flatten().collect();
        let mut words = Vec::new();
        for &register in &registers {
            words.extend(
                call(
                    &self.device,
                    pdu::custom_read(self.catalog.live_function, register),
                )
                .await?,
            );
            progress(words.len(), registers.len());
        }
        Ok(self.value(setting, &words))
    }

    pub async fn set(
        &mut self,
        setting: &Setting,
        word: u16,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Value, CommandError> {
        let registers: Vec<_> = self.registers(setting)?.into_iter().flatten().collect();
        let at_cell = |index: usize, why: String| {
            if registers.len() > 1 {
                format!("cell {}: {why}", index + 1)
            } else {
                why
            }
        };
        let (mut cells, mut failure) = (Vec::new(), None);
        for (index, &register) in registers.iter().enumerate() {
            let (state, why) = self
                .write_cell(register, word, cells.last() == Some(&CellWrite::Unknown))
                .await;
            cells.push(state);
            failure = why.map(|why| at_cell(index, why));
            if failure.is_some() {
                break;
            }
            progress(index + 1, registers.len());
        }
        let mut read_back = self.read_back(setting).await;
        if let (Ok(words), None) = (&read_back, &failure) {
            // A write that was neither acknowledged nor applied was lost on the line, so it is sent
            // once more.
            let is_lost = |&index: &usize| {
                cells[index] == CellWrite::Unknown && words.get(index) != Some(&word)
            };
            let lost: Vec<_> = (0..cells.len()).filter(is_lost).collect();
            for &index in &lost {
                cells[index] = self.write_cell(registers[index], word, false).await.0;
            }
            if !lost.is_empty() {
                read_back = self.read_back(setting).await;
            }
        }
        match read_back {
            Ok(words) => {
                for (index, (state, &read)) in cells.iter_mut().zip(&words).enumerate() {
                    *state = if read == word {
                        CellWrite::Written
                    } else {
                        CellWrite::NotWritten
                    };
                    failure = failure
                        .or((read != word)
                            .then(|| at_cell(index, self.mismatch(setting, word, read))));
                }
            }
            Err(why) => failure = failure.or(Some(format!("it could not be read back: {why}"))),
        }
        match failure {
            None => Ok(Value::One(setting.value(word, self.scale))),
            Some(why) if registers.len() > 1 => Err(written::stopped(&why, &cells)),
            Some(why) => Err(why.into()),
        }
    }

    /// Returns what is known of the register, and why the command must stop, if it must. A lost
    /// acknowledgement is no failure. After the second in a row the register is read back at once,
    /// so that a dead device ends the command.
    async fn write_cell(
        &mut self,
        register: u16,
        word: u16,
        follows_loss: bool,
    ) -> (CellWrite, Option<String>) {
        match self.write(register, word).await {
            Ok(()) => (CellWrite::Written, None),
            Err(Failure::Refused(why)) => (CellWrite::NotWritten, Some(why)),
            Err(Failure::Unanswered(_)) if !follows_loss => (CellWrite::Unknown, None),
            Err(Failure::Unanswered(why)) => {
                match read(&self.device, register..register + 1, 2).await {
                    Ok(words) if words == [word] => (CellWrite::Written, None),
                    Ok(_) => (CellWrite::NotWritten, Some(why)),
                    Err(_) => (CellWrite::Unknown, Some(why)),
                }
            }
        }
    }

    /// Any answer means that an address is taken, even an exception or a damaged one. Some devices
    /// ignore a register that they do not have, so register 0 is tried too.
    async fn check_free(&self, address: u8, register: u16) -> Result<(), String> {
        for (seed, register) in DIALECT
            .seeds()
            .flat_map(|seed| [(seed, register), (seed, 0)])
        {
            let request =
                Request::ReadHoldingRegisters(register, if register == 0 { 2 } else { 1 });
            match self
                .device
                .moved(Move::Look(address, seed))?
                .ask(request)
                .await
            {
                Err(Refusal::Failed(fault)) if fault.is_silence() => {}
                Ok(_)
                | Err(Refusal::Failed(
                    Fault::Exception(_)
                    | Fault::Mismatch
                    | Fault::Late
                    | Fault::Crc
                    | Fault::Truncated,
                )) => {
                    return Err(format!(
                        "another device answers at address {address}; choose a free one"
                    ));
                }
                Err(why) => {
                    return Err(format!(
                        "it is not known whether address {address} is free: {why}"
                    ));
                }
            }
        }
        Ok(())
    }

    pub async fn move_device(
        &mut self,
        setting: &Setting,
        word: u16,
        there: Handle,
    ) -> Result<Value, String> {
        let register = setting.register..setting.register + 1;
        if setting.effect == Effect::MovesAddress
            && self.get(setting).await? != self.value(setting, &[word])
        {
            self.check_free(word as u8, setting.register).await?;
        }
        // The acknowledgement may already come from the new place, so its absence says nothing.
        if let Err(Failure::Refused(why)) = self.write(setting.register, word).await {
            return Err(why);
        }
        match read(&there, register.clone(), READ_ATTEMPTS - 1).await {
            Ok(words) if words == [word] => Ok(self.value(setting, &words)),
            Ok(words) => Err(self.mismatch(setting, word, words[0])),
            Err(_) => Err(match read(&self.device, register, READ_ATTEMPTS - 1).await {
                Ok(words) if words == [word] => {
                    "the device has stored it, but still answers where it was; restart it".to_owned()
                }
                Ok(words) => self.mismatch(setting, word, words[0]),
                Err(_) => {
                    "the device answers neither where it was nor where it should be; find it with `cellbridge scan`"
                        .to_owned()
                }
            }),
        }
    }

    /// A sensor's address is its block number, so it may leave the register that it was written
    /// through. Then it must answer at its new place, where none did before.
    pub async fn move_sensor(&mut self, setting: &Setting, word: u16) -> Result<Value, String> {
        let register = self
            .registers(setting)?
            .first()
            .map_or(setting.register, |run| run.start);
        let probe = pdu::custom_read(
            self.catalog.live_function,
            (self.catalog.sensor_probe)(register, word),
        );
        let was_free = matches!(
            call(&self.device, probe.clone()).await,
            Err(Failure::Refused(_))
        );
        if let Err(Failure::Refused(why)) = self.write(register, word).await {
            return Err(why);
        }
        let verified = match self.read_back(setting).await {
            Ok(words) if words != [word] => Err(self.mismatch(setting, word, words[0])),
            other => other.map(drop),
        };
        if verified.is_err() && !(was_free && call(&self.device, probe).await.is_ok()) {
            verified?;
        }
        Ok(self.value(setting, &[word]))
    }

    /// The runs of registers that the command is about. None is empty.
    fn registers(&self, setting: &Setting) -> Result<Vec<Range<u16>>, String> {
        let one = |offset: u16| std::iter::once(offset..offset + 1).collect();
        let offsets: Vec<Range<u16>> = match (setting.scope, self.cells) {
            (Scope::Device, _) => one(0),
            (Scope::Channel(step), _) => one(u16::from(self.channel - 1) * step),
            (Scope::Cell, Cells::All) => (self.catalog.cells)(&self.layout, self.channel)?,
            (Scope::Cell, Cells::One(cell)) => {
                let all: Vec<_> = (self.catalog.cells)(&self.layout, self.channel)?
                    .into_iter()
                    .flatten()
                    .collect();
                one(*all.get(cell - 1).ok_or_else(|| {
                    format!("there is no cell {cell}: this battery has {}", all.len())
                })?)
            }
        };
        Ok(offsets
            .into_iter()
            .map(|run| setting.register + run.start..setting.register + run.end)
            .collect())
    }

    async fn read_back(&mut self, setting: &Setting) -> Result<Vec<u16>, String> {
        let (most, mut words) = (self.catalog.max_read_len, Vec::new());
        for run in self.registers(setting)? {
            for start in run.clone().step_by(most.into()) {
                words.extend(read(&self.device, start..run.end.min(start + most), 2).await?);
            }
        }
        Ok(words)
    }

    /// Function 06 serves for every register. The document leaves the layout of function 0x10 in
    /// doubt.
    async fn write(&mut self, register: u16, word: u16) -> Result<(), Failure> {
        call(&self.device, Request::WriteSingleRegister(register, word))
            .await
            .map(drop)
    }

    fn value(&self, setting: &Setting, words: &[u16]) -> Value {
        let values: Vec<_> = words
            .iter()
            .map(|&word| setting.value(word, self.scale))
            .collect();
        match values[..] {
            [value] if setting.scope != Scope::Cell || self.cells != Cells::All => {
                Value::One(value)
            }
            _ => Value::EachCell(values),
        }
    }

    fn mismatch(&self, setting: &Setting, written: u16, read: u16) -> String {
        let [written, read] = [written, read].map(|word| setting.value(word, self.scale));
        format!("{written} was written, but the device reads back {read}")
    }
}

/// The registers that answer a request; none for a write.
async fn call(device: &Handle, request: Request) -> Result<Vec<u16>, Failure> {
    match device.ask(request).await {
        Ok(response) => Ok(pdu::words(&response).unwrap_or_default()),
        Err(Refusal::Failed(fault @ Fault::Exception(_))) => {
            Err(Failure::Refused(device.profile().explain(fault)))
        }
        Err(error) => Err(Failure::Unanswered(error.to_string())),
    }
}

async fn read(
    device: &Handle,
    registers: Range<u16>,
    attempts: usize,
) -> Result<Vec<u16>, Failure> {
    let request = Request::ReadHoldingRegisters(registers.start, registers.end - registers.start);
    for _ in 1..attempts {
        if let Ok(words) = call(device, request.clone()).await {
            return Ok(words);
        }
    }
    call(device, request).await
}
