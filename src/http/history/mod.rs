//! The routes that read the archive. Each answer is built on the archive's thread, so that a large
//! one delays no other route.

mod csv;
mod packs;
mod parameters;
mod records;
mod trend;

use std::time::Duration;

use hyper::StatusCode;

pub use self::parameters::{Parameters, decode};
use super::NO_SUCH_BATTERY;
use super::response::{Response, error};
use crate::archive::{File, History, Owner, Queries, Refusal};
use crate::database::Result;
use crate::hub::Hub;
use crate::model::Timestamp;

/// What a route asks for, with the name, id or serial from its path.
pub enum Subject {
    Trend(String),
    Records(String),
    Record(String),
    Packs,
    Pack(String),
}

/// What an answer needs besides the file.
struct Context {
    parameters: Parameters,
    /// The name and the label of each battery in the config.
    batteries: Vec<(String, Option<String>)>,
    is_time_uncertain: bool,
}

impl Context {
    fn label(&self, battery: &str) -> Option<&str> {
        self.batteries
            .iter()
            .find(|(name, _)| name == battery)?
            .1
            .as_deref()
    }

    /// A battery that has left the config keeps its history.
    fn knows(&self, file: &File, battery: &str) -> Result<bool> {
        Ok(self.batteries.iter().any(|(name, _)| name == battery) || file.has_battery(battery)?)
    }
}

pub async fn answer(subject: Subject, query: &str, hub: &Hub, archive: &Queries) -> Response {
    let descriptions = Vec::from_iter(hub.site().batteries.iter().map(|it| it.description()));
    let batteries = descriptions
        .iter()
        .map(|it| (it.name.to_string(), it.label.clone()))
        .collect();
    let query = query.to_owned();
    let run = move |history: &mut History| {
        let parameters = match Parameters::parse(&query, history.timeline().now()) {
            Ok(parameters) => parameters,
            Err(problem) => return error(StatusCode::BAD_REQUEST, &problem),
        };
        let is_time_uncertain = history.timeline().is_uncertain();
        let context = Context {
            parameters,
            batteries,
            is_time_uncertain,
        };
        history
            .read(|file| read(file, &subject, &context))
            .unwrap_or_else(|cause| {
                error(
                    StatusCode::SERVICE_UNAVAILABLE,
                    &format!("the archive cannot be read: {cause}"),
                )
            })
    };
    archive
        .run(run)
        .await
        .unwrap_or_else(|refusal| match refusal {
            Refusal::Off => error(
                StatusCode::NOT_FOUND,
                "no history is kept; add [archive] to the config",
            ),
            Refusal::Busy => error(
                StatusCode::SERVICE_UNAVAILABLE,
                "the archive is busy; try again",
            ),
        })
}

fn read(file: &File, subject: &Subject, context: &Context) -> Result<Response> {
    match subject {
        Subject::Trend(name) | Subject::Records(name) if !context.knows(file, name)? => {
            Ok(error(StatusCode::NOT_FOUND, NO_SUCH_BATTERY))
        }
        Subject::Trend(name) => trend::answer(file, name, context),
        Subject::Records(name) => records::list(file, Owner::Battery(name), context),
        Subject::Record(id) => records::one(file, id, context),
        Subject::Packs => packs::list(file, context),
        Subject::Pack(serial) => packs::one(file, serial, context),
    }
}

/// Converts one of the archive's times.
fn timestamp(millis: i64) -> Timestamp {
    Timestamp::from_epoch(Duration::from_millis(millis.try_into().unwrap_or(0)))
}
