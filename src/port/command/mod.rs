//! Reading and writing a device's settings, for the command line and MQTT alike.

mod session;
mod value;
mod written;

use tracing::{info, warn};
pub use value::{Cells, CommandError, Value};

use self::session::Session;
use super::Handle;
use super::handle::Move;
use crate::config::closest;
use crate::profile::{Catalog, Effect, Scope, Setting};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Op {
    Get,
    Set { value: f64, confirmed: bool },
    ReadLive,
}

/// What a user asked for.
#[derive(Debug, Clone, PartialEq)]
pub struct Command {
    pub op: Op,
    /// `None` gets every setting.
    pub setting: Option<String>,
    pub cells: Option<Cells>,
    pub channel: u8,
}

enum Action {
    GetAll,
    Get(&'static Setting),
    ReadLive(&'static Setting),
    Set(&'static Setting, u16),
    /// The handle leads to where the device will then be.
    Move(&'static Setting, u16, Handle),
}

/// A command that has passed every check that needs no device.
pub struct Checked {
    session: Session,
    action: Action,
}

impl Command {
    pub fn check(&self, device: &Handle) -> Result<Checked, String> {
        let (profile, current_scale) = (device.profile(), device.current_scale);
        let catalog = profile
            .settings
            .ok_or_else(|| format!("a {} device has no settings", profile.name))?;
        if !(1..=profile.channels).contains(&self.channel) {
            return Err(format!(
                "channel is 1 to {}, and not {}",
                profile.channels, self.channel
            ));
        }
        // A threshold is the device's own, so a flipped direction does not turn it round.
        let scale = if self.op == Op::ReadLive {
            current_scale
        } else {
            current_scale.abs()
        };
        let setting = self.find(catalog)?;
        let action = match (self.op, setting) {
            (Op::Get, None) => Action::GetAll,
            (_, None) => return Err("it names no setting".to_owned()),
            (_, Some(setting)) if setting.scope != Scope::Cell && self.cells.is_some() => {
                return Err(format!(
                    "{} is not per cell; leave the cell out",
                    setting.name
                ));
            }
            (Op::Get, Some(setting)) => Action::Get(setting),
            (Op::ReadLive, Some(setting)) => Action::ReadLive(setting),
            (Op::Set { value, confirmed }, Some(setting)) => {
                self.set(device, setting, setting.word(value, scale)?, confirmed)?
            }
        };
        if self.op != Op::Get
            && self.cells.is_none()
            && setting.is_some_and(|it| it.scope == Scope::Cell)
        {
            return Err("it is per cell: name a cell, or \"all\"".to_owned());
        }
        let cells = self.cells.unwrap_or(Cells::All);
        Ok(Checked {
            session: Session::new(device.patient(), catalog, self.channel, cells, scale),
            action,
        })
    }

    /// Every write is logged with its source and result, whether it ran or not.
    pub fn log_write(&self, battery: &str, source: &str, result: &Result<Value, CommandError>) {
        let Op::Set { value, .. } = self.op else {
            return;
        };
        let cell = self.cells.map(|cells| {
            if let Cells::One(cell) = cells {
                cell.to_string()
            } else {
                "all".to_owned()
            }
        });
        let (setting, channel) = (self.setting.as_deref(), self.channel);
        match result {
            Ok(_) => info!(battery, source, setting, channel, cell, value, "write ok"),
            Err(error) => warn!(
                battery,
                source, setting, channel, cell, value, "write failed: {error}"
            ),
        }
    }

    fn find(&self, catalog: &Catalog) -> Result<Option<&'static Setting>, String> {
        let Some(name) = &self.setting else {
            return Ok(None);
        };
        let known = if self.op == Op::ReadLive {
            catalog.live
        } else {
            catalog.settings
        };
        let names: Vec<_> = known.iter().map(|setting| setting.name).collect();
        let found = known
            .iter()
            .find(|setting| setting.name.eq_ignore_ascii_case(name));
        found
            .map(Some)
            .ok_or_else(|| format!("unknown setting {name:?}; {}", closest(name, &names)))
    }

    fn set(
        &self,
        device: &Handle,
        setting: &'static Setting,
        word: u16,
        confirmed: bool,
    ) -> Result<Action, String> {
        let moved = match setting.effect {
            Effect::None => return Ok(Action::Set(setting, word)),
            _ if !confirmed => {
                return Err(format!(
                    "a wrong {} cuts the device off, so it needs confirming: add --confirm, or \"confirm\": true over MQTT",
                    setting.name
                ));
            }
            Effect::MovesSensor if self.cells == Some(Cells::All) => {
                return Err("sensors cannot all have one address; name a cell".to_owned());
            }
            Effect::MovesSensor => return Ok(Action::Set(setting, word)),
            Effect::MovesAddress => Move::Address(word as u8),
            Effect::MovesBaud => Move::Baud(word.into()),
        };
        Ok(Action::Move(setting, word, device.patient().moved(moved)?))
    }
}

impl Checked {
    /// `None` if it is about all settings.
    pub fn setting(&self) -> Option<&'static Setting> {
        match self.action {
            Action::GetAll => None,
            Action::Get(setting)
            | Action::ReadLive(setting)
            | Action::Set(setting, _)
            | Action::Move(setting, ..) => Some(setting),
        }
    }

    /// `report` is told how many of how many cells are done, if there are several.
    pub async fn run(
        self,
        mut report: impl FnMut(usize, usize) + Send,
    ) -> Result<Value, CommandError> {
        let progress = |done, total| {
            if total > 1 {
                report(done, total);
            }
        };
        let Self {
            mut session,
            action,
        } = self;
        session.begin().await?;
        Ok(match action {
            Action::GetAll => session.get_all().await?,
            Action::Get(setting) => session.get(setting).await?,
            Action::ReadLive(setting) => session.read_live(setting, progress).await?,
            Action::Set(setting, word) if setting.effect == Effect::MovesSensor => {
                session.move_sensor(setting, word).await?
            }
            Action::Set(setting, word) => session.set(setting, word, progress).await?,
            Action::Move(setting, word, there) => session.move_device(setting, word, there).await?,
        })
    }
}
