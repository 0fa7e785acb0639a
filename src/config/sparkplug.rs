//! The `[sparkplug]` table.

use super::mqtt::SHARED_KEYS;
use super::section::Section;
use super::values::Parsed;
use super::{ConfigError, Mqtt};

const OWN_KEYS: &[&str] = &["group", "node", "primary_host", "cell_deadband_v"];
const MAX_ID_CHARS: usize = 64;

#[derive(Debug, Clone, PartialEq)]
pub struct Sparkplug {
    pub group: String,
    pub node: String,
    pub primary_host: Option<String>,
    /// A cell's voltage is only sent when it is this far from the last one that was.
    pub cell_deadband_v: f64,
    /// The settings of the JSON topics are not used.
    pub broker: Mqtt,
}

impl Sparkplug {
    pub(super) fn read(
        root: &Section<'_>,
        gateway: &str,
        mqtt: Option<&Mqtt>,
    ) -> Result<Option<Self>, ConfigError> {
        let section = root.table("sparkplug", &[OWN_KEYS, SHARED_KEYS].concat())?;
        if !section.is_present() {
            return Ok(None);
        }
        let group = section.required("group", id, "group = \"site\"")?;
        if group == "STATE" {
            return Err(section.error(
                "group",
                "Sparkplug keeps STATE for its hosts; choose another",
            ));
        }
        let client_id = mqtt.map_or_else(
            || format!("cellbridge-{gateway}"),
            |it| it.client_id.clone(),
        );
        let broker = Mqtt::of_table(&section, client_id + "-sparkplug", mqtt)?;
        if mqtt.is_some_and(|it| (it.url(), &it.client_id) == (broker.url(), &broker.client_id)) {
            let problem =
                "[mqtt] has the same one, so each would end the other's connection; choose another";
            return Err(section.error("client_id", problem));
        }
        Ok(Some(Self {
            group,
            node: section
                .text("node", id)?
                .unwrap_or_else(|| gateway.to_owned()),
            primary_host: section.text("primary_host", id)?,
            cell_deadband_v: section.number("cell_deadband_v", 0.0..=1.0)?.unwrap_or(0.0),
            broker,
        }))
    }
}

fn id(text: &str) -> Parsed<String> {
    let is_plain = !text.contains(|it: char| it.is_control() || "+/#".contains(it));
    if is_plain && (1..=MAX_ID_CHARS).contains(&text.chars().count()) {
        return Ok(text.to_owned());
    }
    Err(format!(
        "{text:?} cannot be used; write 1 to {MAX_ID_CHARS} characters without +, / or #"
    ))
}
