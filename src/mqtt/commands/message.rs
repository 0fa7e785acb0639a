//! A command and its reply as JSON.

use serde::Serialize;
use serde_json::{Map, Value};

use crate::config::closest;
use crate::port::command::{self, Command, CommandError, Op};

const KEYS: [&str; 7] = ["id", "op", "setting", "cell", "channel", "value", "confirm"];
const OPS: [&str; 3] = ["get", "set", "read_live"];
const MAX_TEXT_LEN: usize = 128;

/// The command's id, which is null if it has no usable one, and the command or what is wrong with
/// it.
pub fn parse(payload: &[u8], default_channel: u8) -> (Value, Result<Command, String>) {
    let fields: Map<String, Value> = match serde_json::from_slice(payload) {
        Ok(fields) => fields,
        Err(error) if error.is_data() => {
            return (Value::Null, Err("a command is a JSON object".to_owned()));
        }
        Err(error) => {
            return (
                Value::Null,
                Err(format!(
                    "a command is a JSON object, and this is no JSON: {error}"
                )),
            );
        }
    };
    match fields.get("id") {
        Some(id) if id.is_number() || id.as_str().is_some_and(is_short) => {
            (id.clone(), command(&fields, default_channel))
        }
        _ => (
            Value::Null,
            Err(format!(
                "give it an \"id\": a text of up to {MAX_TEXT_LEN} bytes, new for each command"
            )),
        ),
    }
}

fn is_short(text: &str) -> bool {
    text.len() <= MAX_TEXT_LEN
}

fn command(fields: &Map<String, Value>, default_channel: u8) -> Result<Command, String> {
    if let Some(key) = fields.keys().find(|key| !KEYS.contains(&key.as_str())) {
        let key: String = key.chars().take(MAX_TEXT_LEN).collect();
        return Err(format!("unknown key {key:?}; {}", closest(&key, &KEYS)));
    }
    fn field<'a, T>(
        fields: &'a Map<String, Value>,
        key: &str,
        wanted: &str,
        read: fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, String> {
        let value = fields.get(key).filter(|value| !value.is_null());
        value
            .map(|value| read(value).ok_or_else(|| format!("\"{key}\" must be {wanted}")))
            .transpose()
    }
    let text = |key| {
        field(fields, key, "a short text", |value| {
            value.as_str().filter(|text| is_short(text))
        })
    };
    let value = field(fields, "value", "a number", Value::as_f64)?;
    let confirmed = field(fields, "confirm", "true or false", Value::as_bool)?.unwrap_or(false);
    let op = match (text("op")?, value) {
        (Some("get"), _) => Op::Get,
        (Some("read_live"), _) => Op::ReadLive,
        (Some("set"), Some(value)) => Op::Set { value, confirmed },
        (Some("set"), None) => return Err("\"set\" needs a \"value\"".to_owned()),
        (Some(other), _) => return Err(format!("unknown op {other:?}; {}", closest(other, &OPS))),
        (None, _) => return Err(format!("\"op\" is missing; {}", closest("", &OPS))),
    };
    let cell = field(fields, "cell", "a whole number or \"all\"", |value| {
        value.as_i64().map(|cell| cell.to_string()).or(value
            .as_str()
            .filter(|text| is_short(text))
            .map(String::from))
    })?;
    let channel = field(fields, "channel", "a channel's number", |value| {
        value.as_u64()?.try_into().ok()
    })?;
    Ok(Command {
        op,
        setting: text("setting")?.map(String::from),
        cells: cell.map(|cell| cell.parse()).transpose()?,
        channel: channel.unwrap_or(default_channel),
    })
}

pub fn reply(id: &Value, result: &Result<command::Value, CommandError>) -> String {
    #[derive(Serialize)]
    struct Reply<'a> {
        id: &'a Value,
        ok: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        value: Option<&'a command::Value>,
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<&'a String>,
        #[serde(skip_serializing_if = "Option::is_none")]
        written: Option<&'a Vec<usize>>,
    }
    let failure = result.as_ref().err();
    let (error, written) = (
        failure.map(|it| &it.message),
        failure.and_then(|it| it.written.as_ref()),
    );
    let reply = Reply {
        id,
        ok: result.is_ok(),
        value: result.as_ref().ok(),
        error,
        written,
    };
    serde_json::to_string(&reply).unwrap_or_default()
}
