//! Makes the ports of a config, and enters their batteries in the hub.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, mpsc};

use super::feeder::Feeder;
use super::handle::{Handle, QUEUE_LEN};
use super::listen::Listener;
use super::master::Master;
use super::polled::Polled;
use super::sink::{Outlet, Sink, Watched};
use super::slave::Slave;
use super::{Duty, Port};
use crate::config;
use crate::hub::{Battery, Counter, FeedHealth, Hub, PortHealth, Problem};
use crate::model::{Description, FeedTarget};
use crate::profile::Role;
use crate::rtu::is_broadcast;

/// First polls are spread over this time at most, so that the ports do not all finish at once.
const LONGEST_STAGGER: Duration = Duration::from_secs(1);

/// All that an output may do with one battery.
#[derive(Clone)]
pub struct Access {
    pub battery: Arc<Battery>,
    pub config: config::Battery,
    pub device: Handle,
}

/// The batteries come in the hub's order.
pub fn build(configs: Vec<config::Port>, hub: &mut Hub) -> (Vec<Port>, Vec<Access>) {
    let configs: Vec<_> = configs.into_iter().map(Arc::new).collect();
    // A feed's source may be on a later port.
    let batteries: Vec<_> = configs.iter().map(|config| add_batteries(config, hub)).collect();
    let mut accesses = Vec::new();
    let mut ports = Vec::with_capacity(configs.len());
    for (index, (config, batteries)) in configs.iter().zip(batteries).enumerate() {
        let health = Arc::new(PortHealth::new(Arc::clone(&config.line.path), config.role.key()));
        let sinks: Vec<_> = (0..config.devices.len()).map(|device| sink(config, device, &batteries, &health)).collect();
        let (jobs, queue) = mpsc::channel(QUEUE_LEN);
        accesses.extend(config.batteries.iter().zip(&batteries).map(|(settings, battery)| {
            let (jobs, memory) = ((config.role == Role::Master).then(|| jobs.clone()), &sinks[settings.device].memory);
            let device = Handle::new(Arc::clone(config), settings.device, jobs, memory.clone());
            Access { battery: Arc::clone(battery), config: settings.clone(), device }
        }));
        let duty = match config.role {
            Role::Master => {
                let phase = index as f64 / configs.len() as f64;
                let polled = sinks.into_iter().enumerate().map(|(device, sink)| {
                    let spread = config.devices[device].poll_interval.unwrap_or_default().min(LONGEST_STAGGER);
                    Polled::new(Arc::clone(config), device, sink, spread.mul_f64(phase))
                });
                let wake = Arc::default();
                Duty::Master(Master::new(polled.collect(), add_feeds(config, hub, &wake), wake, queue))
            }
            Role::Slave => Duty::Slave(Slave { devices: watched(config, sinks) }),
            Role::Listen => Duty::Listen(Listener { devices: watched(config, sinks) }),
        };
        health.baud.set(config.line.timing.baud.into());
        hub.ports.push(Arc::clone(&health));
        ports.push(Port { settings: config.line.clone(), health, batteries, duty });
    }
    (ports, accesses)
}

fn add_batteries(port: &config::Port, hub: &mut Hub) -> Vec<Arc<Battery>> {
    let add = |battery: &config::Battery| {
        let profile = &port.devices[battery.device].profile;
        let identity = Description {
            label: None,
            title: profile.title.clone(),
            cell_noun: profile.cell_noun,
            full_scale: profile.full_scale.calibrated(battery.current_scale),
            nameplate: battery.nameplate.clone(),
            name: battery.name.as_str().into(),
            profile: profile.name.clone(),
            port: Arc::clone(&port.line.path),
            unit_id: battery.unit_id,
            native_unit_id: battery.native_unit_id,
            alarm_codes: profile.alarm_codes.clone(),
        };
        hub.add_battery(identity, port.longest_stale_after(battery))
    };
    port.batteries.iter().map(add).collect()
}

fn add_feeds(port: &config::Port, hub: &mut Hub, wake: &Arc<Notify>) -> Vec<Feeder> {
    let add = |feed: &config::Feed| {
        let source = Arc::clone(hub.battery(&feed.battery)?);
        let health = Arc::new(FeedHealth {
            battery: Arc::clone(&source.identity.name),
            target: FeedTarget { port: Arc::clone(&port.line.path), address: feed.address, channel: feed.channel },
            problem: (!is_broadcast(feed.address)).then(Problem::starting),
            written: Default::default(),
            writes: Counter::default(),
            failures: Counter::default(),
        });
        hub.feeds.push(Arc::clone(&health));
        Some(Feeder::new(source, feed.rules, health, Arc::clone(wake)))
    };
    port.feeds.iter().filter_map(add).collect()
}

fn sink(port: &config::Port, device: usize, batteries: &[Arc<Battery>], health: &Arc<PortHealth>) -> Sink {
    let own = port.batteries.iter().zip(batteries).filter(|(settings, _)| settings.device == device);
    let outlet = |(settings, battery): (&config::Battery, &Arc<Battery>)| Outlet {
        channel: settings.channel,
        battery: Arc::clone(battery),
        current_scale: settings.current_scale,
        stale_after: settings.stale_after,
    };
    let device = &port.devices[device];
    Sink {
        profile: Arc::clone(&device.profile),
        health: Arc::clone(health),
        memory: own.clone().any(|(settings, _)| settings.native_unit_id.is_some()).then(Arc::default),
        outlets: own.map(outlet).collect(),
        default_stale_after: port.default_stale_after(device, &device.profile.protocol.longest_poll(&device.setup)),
    }
}

fn watched(port: &config::Port, sinks: Vec<Sink>) -> Vec<Watched> {
    let watch = |(config::Device { profile, address, setup, .. }, sink): (&config::Device, Sink)| Watched {
        observed_at: None,
        profile: Arc::clone(profile),
        address: *address,
        seeds: profile.protocol.seeds(setup),
        observer: profile.protocol.observer(setup),
        sink,
    };
    port.devices.iter().zip(sinks).map(watch).collect()
}
