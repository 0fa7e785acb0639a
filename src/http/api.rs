//! The JSON API.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::hub::{ArchiveHealth, Battery, Counter, FeedHealth, Hub, MqttHealth, PortHealth, View};
use crate::model::{Decimal, Event, Fault, Sample, Status};

#[derive(Serialize)]
#[serde(untagged)]
enum State<'a> {
    Online(&'a Sample),
    Offline {
        battery: &'a str,
        profile: &'a str,
        reason: &'a str,
    },
}

#[derive(Serialize)]
struct Entry<'a> {
    #[serde(flatten)]
    state: State<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<&'a str>,
    online: bool,
    port: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit_id: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    age_s: Option<Decimal>,
    stale_after_s: Decimal,
    #[serde(skip_serializing_if = "Option::is_none")]
    events: Option<Vec<Arc<Event>>>,
}

impl<'a> Entry<'a> {
    fn of(view: &'a View) -> Self {
        let description = &view.description;
        let seconds = |time: Duration| Decimal::new(time.as_millis() as i64, 3);
        Self {
            state: match &view.current {
                Ok(sample) => State::Online(sample),
                Err(reason) => State::Offline {
                    battery: &description.name,
                    profile: &description.profile,
                    reason,
                },
            },
            label: description.label.as_deref(),
            online: view.current.is_ok(),
            port: &description.port,
            unit_id: description.unit_id,
            age_s: view.age.map(seconds),
            stale_after_s: seconds(view.stale_after),
            events: None,
        }
    }
}

pub fn batteries(hub: &Hub) -> serde_json::Result<Vec<u8>> {
    serde_json::to_vec(&hub.site().views().iter().map(Entry::of).collect::<Vec<_>>())
}

pub fn battery(battery: &Battery) -> serde_json::Result<Vec<u8>> {
    serde_json::to_vec(&Entry {
        events: Some(battery.recent_events()),
        ..Entry::of(&battery.view(Instant::now()))
    })
}

pub fn gateway(hub: &Hub) -> serde_json::Result<Vec<u8>> {
    let (site, reloads) = (hub.site(), &hub.reloads);
    let config = json!({ "reloads": reloads.succeeded.get(), "error": reloads.problem.get() });
    serde_json::to_vec(&without_nulls(json!({
        "gateway": hub.gateway,
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_s": hub.started.elapsed().as_secs(),
        "config": without_nulls(config),
        "ports": site.ports.iter().map(|health| port(health)).collect::<Vec<_>>(),
        "feeds": site.feeds.iter().map(|health| feed(health)).collect::<Vec<_>>(),
        "mqtt": site.mqtt.as_deref().map(mqtt),
        "sparkplug": site.sparkplug.as_deref().map(mqtt),
        "archive": site.archive.as_deref().map(archive),
        "modbus_tcp": site.modbus_tcp.as_ref().map(|health| json!({ "clients": health.clients.get() })),
    })))
}

fn port(health: &PortHealth) -> Value {
    let errors: BTreeMap<_, _> = Fault::LABELS
        .iter()
        .zip(&health.errors)
        .map(|(kind, count)| (kind, count.get()))
        .collect();
    let problem = health.problem.get();
    without_nulls(json!({
        "path": health.path,
        "role": health.role,
        "baud": health.baud.get(),
        "open": problem.is_none(),
        "error": problem,
        "warning": health.warning.get(),
        "requests": health.requests.get(),
        "errors": errors,
    }))
}

fn feed(health: &FeedHealth) -> Value {
    let problem = health.problem.as_ref().map(|problem| problem.get());
    let (status, reason) = health.written.lock().clone().unzip();
    without_nulls(json!({
        "status": status.map(Status::key),
        "reason": reason,
        "battery": health.battery,
        "port": health.target.port,
        "address": health.target.address,
        "channel": health.target.channel,
        "acknowledged": problem.as_ref().map(Option::is_none),
        "error": problem,
    }))
}

fn mqtt(health: &MqttHealth) -> Value {
    let (problem, outbox_problem) = (health.problem.get(), health.outbox_problem.get());
    let outbox = without_nulls(json!({
        "messages": health.outbox_messages.get(),
        "bytes": health.outbox_bytes.get(),
        "capacity_bytes": health.outbox_capacity.get(),
        "dropped": health.dropped_at_cap.total() + health.dropped_from_queue.total(),
        "durable": outbox_problem.is_none(),
        "error": outbox_problem,
    }));
    let refusal = health.refusal.lock().clone().map(|(_, why)| why);
    without_nulls(json!({
        "connected": problem.is_none(),
        "version": *health.version.lock(),
        "error": problem.as_ref().or(refusal.as_ref()),
        "refusal": refusal,
        "refused": health.refused.iter().map(Counter::get).sum::<u64>(),
        "warning": health.suspicion.get(),
        "state_held": health.state_held.get(),
        "disconnects": health.disconnects.iter().map(Counter::get).sum::<u64>(),
        "last_disconnect": health.last_disconnect.get(),
        "outbox": outbox,
    }))
}

fn archive(health: &ArchiveHealth) -> Value {
    let problem = health.problem.get();
    without_nulls(json!({
        "bytes": health.bytes.get(),
        "capacity_bytes": health.capacity.get(),
        "dropped": health.dropped_total(),
        "durable": problem.is_none(),
        "error": problem,
        "warning": health.clock_problem.get(),
    }))
}

pub fn without_nulls(mut object: Value) -> Value {
    if let Some(entries) = object.as_object_mut() {
        entries.retain(|_, value| !value.is_null());
    }
    object
}
