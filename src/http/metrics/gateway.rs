//! The series of the gateway's own parts.

use prometheus::proto::{Bucket, Histogram};

use super::{Exposition, Labels, labels};
use crate::hub::{
    ArchiveHealth, Counter, FeedHealth, Hub, LossKind, MqttHealth, PortHealth, Problem,
    RESPONSE_BUCKETS, RefusalKind, Site,
};
use crate::model::Fault;

pub fn collect(out: &mut Exposition, hub: &Hub, site: &Site) {
    out.gauge(
        "build_info",
        "The running version.",
        [(labels([("version", env!("CARGO_PKG_VERSION"))]), 1.0)],
    );
    out.gauge(
        "gateway_info",
        "The gateway's name.",
        [(labels([("gateway", &hub.gateway)]), 1.0)],
    );
    let reloads = [
        ("success", &hub.reloads.succeeded),
        ("failure", &hub.reloads.failed),
    ];
    out.counter(
        "config_reloads_total",
        "Reloads of the config.",
        reloads.map(|(result, count)| (labels([("result", result)]), value(count))),
    );
    let is_good = [(Vec::new(), hub.reloads.problem.is_clear().into())];
    out.gauge(
        "config_last_reload_successful",
        "0 while the last reload has failed.",
        is_good,
    );
    ports(out, site);
    feeds(out, site);
    if let Some(health) = &site.sparkplug {
        sparkplug(out, health);
    }
    if let Some(health) = &site.mqtt {
        mqtt(out, health);
        outbox(out, health);
    }
    if let Some(health) = &site.archive {
        archive(out, health);
    }
    if let Some(health) = &site.modbus_tcp {
        out.gauge(
            "modbus_tcp_clients",
            "Open connections.",
            only(&health.clients),
        );
        out.counter(
            "modbus_tcp_requests_total",
            "Requests received.",
            only(&health.requests),
        );
        out.counter(
            "modbus_tcp_exceptions_total",
            "Requests answered with an exception.",
            only(&health.exceptions),
        );
    }
    let listeners = [("modbus_tcp", &site.modbus_tcp), ("http", &site.http)];
    let closed = listeners
        .into_iter()
        .filter_map(|(name, health)| Some((name, health.as_ref()?)))
        .flat_map(|(name, health)| {
            [
                ("denied", &health.denied),
                ("idle", &health.idle),
                ("evicted", &health.evicted),
            ]
            .map(|(reason, count)| {
                (
                    labels([("listener", name), ("reason", reason)]),
                    value(count),
                )
            })
        });
    out.counter(
        "connections_closed_total",
        "Connections that the gateway closed.",
        closed,
    );
}

fn value(counter: &Counter) -> f64 {
    counter.get() as f64
}

fn only(counter: &Counter) -> [(Labels, f64); 1] {
    [(Vec::new(), value(counter))]
}

fn ports(out: &mut Exposition, site: &Site) {
    let each = |of: fn(&PortHealth) -> f64| {
        site.ports
            .iter()
            .map(move |port| (labels([("port", &port.path)]), of(port)))
    };
    out.gauge(
        "port_up",
        "1 while the port is open.",
        each(|port| port.problem.is_clear().into()),
    );
    out.counter(
        "port_opens_total",
        "Successful opens.",
        each(|port| value(&port.opens)),
    );
    out.counter(
        "port_requests_total",
        "Requests sent or heard.",
        each(|port| value(&port.requests)),
    );
    out.counter(
        "port_busy_seconds_total",
        "Wire time of all bytes.",
        each(|port| value(&port.busy_micros) / 1e6),
    );
    let errors = site.ports.iter().flat_map(|port| {
        let counts = Fault::LABELS.iter().zip(&port.errors);
        counts.map(|(kind, count)| (labels([("kind", kind), ("port", &port.path)]), value(count)))
    });
    out.counter("port_errors_total", "Errors on the line, by kind.", errors);
    let responses = site
        .ports
        .iter()
        .map(|port| (labels([("port", &port.path)]), response_times(port)));
    out.histogram(
        "port_response_seconds",
        "From sending a request to the end of its answer.",
        responses,
    );
}

fn response_times(port: &PortHealth) -> Histogram {
    let counts = port.responses.each_ref().map(Counter::get);
    let bucket = |(index, &millis): (usize, &u16)| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(f64::from(millis) / 1000.0);
        bucket.set_cumulative_count(counts[..=index].iter().sum());
        bucket
    };
    let mut histogram = Histogram::default();
    histogram.set_bucket(RESPONSE_BUCKETS.iter().enumerate().map(bucket).collect());
    histogram.set_sample_count(counts.iter().sum());
    histogram.set_sample_sum(value(&port.response_micros) / 1e6);
    histogram
}

fn feeds(out: &mut Exposition, site: &Site) {
    let each = |of: fn(&FeedHealth) -> Option<f64>| {
        site.feeds.iter().filter_map(move |feed| {
            let (address, channel) = (
                feed.target.address.to_string(),
                feed.target.channel.to_string(),
            );
            let pairs = [
                ("address", &*address),
                ("battery", &feed.battery),
                ("channel", &channel),
                ("port", &feed.target.port),
            ];
            Some((labels(pairs), of(feed)?))
        })
    };
    out.gauge(
        "feed_up",
        "1 while the PCS acknowledges.",
        each(|feed| Some(feed.problem.as_ref()?.is_clear().into())),
    );
    out.counter(
        "feed_writes_total",
        "Writes sent.",
        each(|feed| Some(value(&feed.writes))),
    );
    out.counter(
        "feed_failures_total",
        "Writes not acknowledged.",
        each(|feed| Some(value(&feed.failures))),
    );
}

fn mqtt(out: &mut Exposition, health: &MqttHealth) {
    out.gauge(
        "mqtt_connected",
        "1 while connected.",
        [(Vec::new(), health.problem.is_clear().into())],
    );
    out.counter(
        "mqtt_connects_total",
        "Connections made.",
        only(&health.connects),
    );
    out.counter(
        "mqtt_published_total",
        "Messages that the broker acknowledged.",
        only(&health.published),
    );
    let version = health
        .version
        .lock()
        .map(|version| (labels([("version", version)]), 1.0));
    out.gauge("mqtt_info", "The MQTT version, while connected.", version);
    out.counter(
        "mqtt_disconnects_total",
        "Connections lost.",
        by_reason(LossKind::LABELS, health.disconnects.each_ref().map(value)),
    );
    out.counter(
        "mqtt_refused_total",
        "Messages that the broker refused.",
        by_reason(RefusalKind::LABELS, health.refused.each_ref().map(value)),
    );
    let refusal = health
        .refusal
        .lock()
        .as_ref()
        .map(|&(kind, _)| kind as usize);
    let refusing = by_reason(
        RefusalKind::LABELS,
        std::array::from_fn(|kind| (refusal == Some(kind)).into()),
    );
    out.gauge(
        "mqtt_refusing",
        "1 while the broker refuses messages.",
        refusing,
    );
    let is_raised = |problem: &Problem| [(Vec::new(), (!problem.is_clear()).into())];
    out.gauge(
        "mqtt_refusal_suspected",
        "1 while the broker does not send a reading back.",
        is_raised(&health.suspicion),
    );
    out.gauge(
        "mqtt_state_held",
        "1 while live readings are held back.",
        is_raised(&health.state_held),
    );
}

fn by_reason<const N: usize>(reasons: [&str; N], values: [f64; N]) -> Vec<(Labels, f64)> {
    reasons
        .into_iter()
        .map(|reason| labels([("reason", reason)]))
        .zip(values)
        .collect()
}

fn outbox(out: &mut Exposition, health: &MqttHealth) {
    out.gauge(
        "outbox_messages",
        "Readings and events that wait for the broker.",
        only(&health.outbox_messages),
    );
    out.gauge(
        "outbox_size_bytes",
        "Space that the waiting messages take.",
        only(&health.outbox_bytes),
    );
    out.gauge(
        "outbox_capacity_bytes",
        "The cap in force.",
        only(&health.outbox_capacity),
    );
    let durable = [(Vec::new(), health.outbox_problem.is_clear().into())];
    out.gauge(
        "outbox_durable",
        "1 while the outbox's file can be written.",
        durable,
    );
    let (at_cap, from_queue) = (&health.dropped_at_cap, &health.dropped_from_queue);
    let dropped = [
        ("reading", &at_cap.readings, &from_queue.readings),
        ("event", &at_cap.events, &from_queue.events),
    ];
    out.counter(
        "outbox_dropped_total",
        "Messages lost at the cap, or because the MQTT output did not keep up.",
        dropped.map(|(kind, at_cap, from_queue)| {
            (labels([("kind", kind)]), value(at_cap) + value(from_queue))
        }),
    );
}

fn sparkplug(out: &mut Exposition, health: &MqttHealth) {
    let flag = |is_set: bool| [(Vec::new(), is_set.into())];
    let is_connected = health.problem.is_clear();
    out.gauge(
        "sparkplug_connected",
        "1 while the Sparkplug node has its broker.",
        flag(is_connected),
    );
    let is_born = is_connected && health.state_held.is_clear();
    out.gauge(
        "sparkplug_born",
        "1 while the Sparkplug node sends data.",
        flag(is_born),
    );
    out.counter(
        "sparkplug_published_total",
        "Messages that have reached the broker.",
        only(&health.published),
    );
    out.gauge(
        "sparkplug_outbox_messages",
        "Readings that wait for the host.",
        only(&health.outbox_messages),
    );
    out.gauge(
        "sparkplug_outbox_durable",
        "1 while their file can be written.",
        flag(health.outbox_problem.is_clear()),
    );
    let dropped = health.dropped_at_cap.total() + health.dropped_from_queue.readings.get();
    out.counter(
        "sparkplug_dropped_total",
        "Readings lost at the cap, or because the node did not keep up.",
        [(Vec::new(), dropped as f64)],
    );
}

fn archive(out: &mut Exposition, health: &ArchiveHealth) {
    out.gauge(
        "archive_size_bytes",
        "Space that the history takes.",
        only(&health.bytes),
    );
    out.gauge(
        "archive_capacity_bytes",
        "The archive's cap.",
        only(&health.capacity),
    );
    let durable = [(Vec::new(), health.problem.is_clear().into())];
    out.gauge(
        "archive_durable",
        "1 while the archive's file can be written.",
        durable,
    );
    out.counter(
        "archive_dropped_total",
        "Pieces of history lost because the disk failed or did not keep up.",
        [(Vec::new(), health.dropped_total() as f64)],
    );
}
