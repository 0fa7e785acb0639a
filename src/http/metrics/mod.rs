//! Prometheus metrics, collected from the hub at each scrape, so that an offline battery's series
//! vanish by themselves.

mod batteries;
mod gateway;

use prometheus::proto::{Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{Encoder, TextEncoder};

use crate::hub::Hub;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(hub: &Hub) -> Vec<u8> {
    let mut out = Exposition::default();
    let site = hub.site();
    batteries::collect(&mut out, &site.views());
    gateway::collect(&mut out, hub, &site);
    for family in prometheus::core::Collector::collect(
        &prometheus::process_collector::ProcessCollector::for_self(),
    ) {
        out.encode(family);
    }
    out.text
}

type Labels = Vec<LabelPair>;

fn labels<const N: usize>(pairs: [(&str, &str); N]) -> Labels {
    let label = |(name, value): (&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value.to_owned());
        pair
    };
    pairs.map(label).into()
}

/// Encodes each family as soon as it is built. A registry would hold all at once, at several times
/// the text's size.
#[derive(Default)]
struct Exposition {
    text: Vec<u8>,
}

impl Exposition {
    fn gauge(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, f64)>) {
        self.family(name, help, MetricType::GAUGE, series, |metric, value| {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        });
    }

    fn counter(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, f64)>) {
        self.family(name, help, MetricType::COUNTER, series, |metric, value| {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        });
    }

    fn histogram(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, Histogram)>,
    ) {
        self.family(
            name,
            help,
            MetricType::HISTOGRAM,
            series,
            Metric::set_histogram,
        );
    }

    fn family<V>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        series: impl IntoIterator<Item = (Labels, V)>,
        set: fn(&mut Metric, V),
    ) {
        let metric = |(labels, value)| {
            let mut metric = Metric::from_label(labels);
            set(&mut metric, value);
            metric
        };
        let mut family = MetricFamily::default();
        family.set_name(format!("cellbridge_{name}"));
        family.set_help(help.to_owned());
        family.set_field_type(kind);
        family.set_metric(series.into_iter().map(metric).collect());
        self.encode(family);
    }

    fn encode(&mut self, family: MetricFamily) {
        // Writing to memory cannot fail, so the only error is a family without series, which is
        // rightly left out.
        let _ = TextEncoder.encode(&[family], &mut self.text);
    }
}
