//! The packs that have been seen, and each one's visits and records.

use hyper::StatusCode;
use serde::Serialize;

use super::records::{self, Records};
use super::{Context, timestamp};
use crate::archive::{File, Owner, Pack, Visit};
use crate::database::Result;
use crate::http::response::{Response, error, json};
use crate::model::Timestamp;

const DEFAULT_VISITS: usize = 1000;
const MAX_LIMIT: usize = 10_000;

#[derive(Serialize)]
struct Entry {
    serial: String,
    /// Where it was seen last.
    battery: String,
    first_seen: Timestamp,
    last_seen: Timestamp,
    visit_count: u64,
}

#[derive(Serialize)]
struct VisitEntry {
    battery: String,
    start: Timestamp,
    end: Timestamp,
}

#[derive(Serialize)]
struct Page<'a> {
    #[serde(flatten)]
    pack: Entry,
    visits: Vec<VisitEntry>,
    records: Records<'a>,
}

impl From<Pack> for Entry {
    fn from(pack: Pack) -> Self {
        Self {
            serial: pack.serial,
            battery: pack.battery,
            first_seen: timestamp(pack.first_seen),
            last_seen: timestamp(pack.last_seen),
            visit_count: pack.visit_count,
        }
    }
}

impl From<Visit> for VisitEntry {
    fn from(visit: Visit) -> Self {
        Self {
            battery: visit.battery,
            start: timestamp(visit.start),
            end: timestamp(visit.end),
        }
    }
}

pub fn list(file: &File, context: &Context) -> Result<Response> {
    let parameters = &context.parameters;
    if parameters.is_csv {
        return Ok(error(
            StatusCode::BAD_REQUEST,
            "this list has no CSV; leave out format=csv",
        ));
    }
    let mut packs = file.packs(parameters.to, parameters.limit(MAX_LIMIT, MAX_LIMIT))?;
    packs.retain(|pack| Some(pack.last_seen) >= parameters.from);
    Ok(json(serde_json::to_vec(&Vec::from_iter(
        packs.into_iter().map(Entry::from),
    ))))
}

pub fn one(file: &File, serial: &str, context: &Context) -> Result<Response> {
    let (parameters, owner) = (&context.parameters, Owner::Pack(serial));
    let Some(pack) = file.pack(serial)? else {
        return Ok(error(
            StatusCode::NOT_FOUND,
            "no pack has that serial; see /api/v1/packs",
        ));
    };
    if parameters.is_csv {
        return records::list(file, owner, context);
    }
    let mut visits = file.visits(
        serial,
        parameters.to,
        parameters.limit(DEFAULT_VISITS, MAX_LIMIT),
    )?;
    visits.retain(|visit| Some(visit.end) >= parameters.from);
    Ok(json(serde_json::to_vec(&Page {
        pack: pack.into(),
        visits: visits.into_iter().map(VisitEntry::from).collect(),
        records: Records::read(file, owner, context)?,
    })))
}
