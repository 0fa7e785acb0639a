//! Brings the running ports in line with a config, at the start and at each reload.
//!
//! What has not changed is kept, and so notices nothing. A port is kept while it has the same path
//! and role, a battery while it has the same name, and a feed while it writes the same battery to
//! the same block.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio::sync::mpsc;

use super::Port;
use super::feeder::Feed;
use super::handle::{Handle, Job, QUEUE_LEN};
use super::plan::{DeviceId, Inbox, Plan, phase};
use super::sink::{Memory, Outlet, Sink};
use crate::config;
use crate::hub::{Battery, Hub, PortHealth};
use crate::model::Description;
use crate::profile::Role;
use crate::shutdown::{self, Trigger};

/// The way from a battery's name to its device, for the outputs that take commands.
#[derive(Default)]
pub struct Handles(RwLock<HashMap<Arc<str>, Handle>>);

impl Handles {
    pub fn get(&self, battery: &str) -> Option<Handle> {
        self.0.read().get(battery).cloned()
    }
}

struct RunningPort {
    config: Arc<config::Port>,
    health: Arc<PortHealth>,
    jobs: mpsc::Sender<Job>,
    inbox: Arc<Inbox>,
    /// In the order of the config's devices.
    devices: Vec<(DeviceId, Arc<Mutex<Memory>>)>,
    feeds: Vec<Feed>,
    trigger: Trigger,
}

/// A battery, and the settings that its values depend on.
type KnownBattery = (Arc<Battery>, config::Source);

/// Dropping it stops the ports.
pub struct Registry {
    pub handles: Arc<Handles>,
    hub: Arc<Hub>,
    ports: Vec<RunningPort>,
    batteries: HashMap<String, KnownBattery>,
    last_device_id: u64,
}

impl Registry {
    pub fn new(hub: Arc<Hub>) -> Self {
        Self {
            handles: Arc::default(),
            hub,
            ports: Vec::new(),
            batteries: HashMap::new(),
            last_device_id: 0,
        }
    }

    /// Stops each port that is not among `configs`. The future ends when they have written standby
    /// and closed their lines.
    pub fn stop_others(&mut self, configs: &[config::Port]) -> impl Future<Output = ()> + use<> {
        let is_gone = |port: &mut RunningPort| {
            !configs
                .iter()
                .any(|config| is_same_port(config, &port.config))
        };
        let stopping: Vec<_> = self
            .ports
            .extract_if(.., is_gone)
            .map(|port| port.trigger.stop())
            .collect();
        async {
            for port in stopping {
                port.await;
            }
        }
    }

    /// Gives each running port its new plan, and updates the hub. Returns the new ports, which the
    /// caller must run.
    pub fn apply(&mut self, configs: Vec<config::Port>) -> Vec<Port> {
        // A feed's source may be on a later port, so the batteries come first.
        let old_batteries = std::mem::take(&mut self.batteries);
        for (port, battery) in configs
            .iter()
            .flat_map(|port| port.batteries.iter().map(move |battery| (port, battery)))
        {
            let known = self.enter_battery(port, battery, old_batteries.get(&battery.name));
            self.batteries.insert(battery.name.clone(), known);
        }
        let removed = old_batteries
            .iter()
            .filter(|(name, _)| !self.batteries.contains_key(*name));
        removed.for_each(|(_, (battery, _))| battery.finish());
        let (mut old_ports, count) = (std::mem::take(&mut self.ports), configs.len());
        let (mut new_ports, mut batteries, mut handles) = (Vec::new(), Vec::new(), HashMap::new());
        for (index, config) in configs.into_iter().map(Arc::new).enumerate() {
            let kept = old_ports
                .iter()
                .position(|old| is_same_port(&config, &old.config));
            let (mut port, start) = match kept {
                Some(position) => (old_ports.remove(position), None),
                None => new_port(&config),
            };
            let plan = self.plan(&mut port, config, &old_batteries, phase(index, count));
            batteries.extend(plan.batteries.iter().cloned());
            handles.extend(handles_of(&port));
            match start {
                Some(start) => new_ports.push(Port::new(
                    plan,
                    Arc::clone(&port.health),
                    Arc::clone(&port.inbox),
                    start,
                )),
                None => port.inbox.put(plan),
            }
            self.ports.push(port);
        }
        *self.handles.0.write() = handles;
        self.hub.change_site(|site| {
            site.batteries = batteries;
            site.ports = self
                .ports
                .iter()
                .map(|port| Arc::clone(&port.health))
                .collect();
            site.feeds = self
                .ports
                .iter()
                .flat_map(|port| &port.feeds)
                .map(|feed| Arc::clone(&feed.health))
                .collect();
        });
        new_ports
    }

    fn enter_battery(
        &self,
        port: &config::Port,
        config: &config::Battery,
        old: Option<&KnownBattery>,
    ) -> KnownBattery {
        let (description, stale_after) = (describe(port, config), port.longest_stale_after(config));
        let battery = match old {
            Some((battery, _)) => {
                battery.reconfigure(description, stale_after);
                Arc::clone(battery)
            }
            None => self.hub.new_battery(description, stale_after),
        };
        (battery, port.source_of(config))
    }

    fn plan(
        &mut self,
        port: &mut RunningPort,
        config: Arc<config::Port>,
        old: &HashMap<String, KnownBattery>,
        phase: f64,
    ) -> Plan {
        let keep_or_add = |device: &config::Device| {
            let kept = port
                .config
                .devices
                .iter()
                .zip(&port.devices)
                .find(|(old, _)| old.is_same_device(device));
            kept.map(|(_, kept)| kept.clone()).unwrap_or_else(|| {
                self.last_device_id += 1;
                (DeviceId(self.last_device_id), Arc::default())
            })
        };
        port.devices = config.devices.iter().map(keep_or_add).collect();
        port.feeds = config
            .feeds
            .iter()
            .filter_map(|feed| self.keep_or_add_feed(port, feed))
            .collect();
        port.config = Arc::clone(&config);

        let known = || {
            config
                .batteries
                .iter()
                .filter_map(|battery| self.batteries.get(&battery.name))
        };
        let is_outdated = |(battery, source): &&KnownBattery| {
            old.get(&*battery.name)
                .is_some_and(|(_, old)| old != source)
        };
        Plan {
            devices: port
                .devices
                .iter()
                .enumerate()
                .map(|(index, (id, _))| (*id, self.sink(port, index)))
                .collect(),
            feeds: port.feeds.clone(),
            batteries: known().map(|(battery, _)| Arc::clone(battery)).collect(),
            outdated: known()
                .filter(is_outdated)
                .map(|(battery, _)| Arc::clone(battery))
                .collect(),
            phase,
            config: Arc::clone(&config),
        }
    }

    fn keep_or_add_feed(&self, port: &RunningPort, config: &config::Feed) -> Option<Feed> {
        if let Some(feed) = port.feeds.iter().find(|feed| feed.is_for(config)) {
            feed.set_rules(config.rules);
            return Some(feed.clone());
        }
        let (source, _) = self.batteries.get(&config.battery)?;
        Some(Feed::new(
            Arc::clone(source),
            config,
            Arc::clone(&port.health.path),
            Arc::clone(&port.inbox.wake),
        ))
    }

    fn sink(&self, port: &RunningPort, index: usize) -> Sink {
        let outlet = |config: &config::Battery| {
            let battery = Arc::clone(&self.batteries.get(&config.name)?.0);
            Some(Outlet {
                channel: config.channel,
                battery,
                current_scale: config.current_scale,
                stale_after: config.stale_after,
            })
        };
        let (device, own) = (
            &port.config.devices[index],
            port.config.batteries.iter().filter(|it| it.device == index),
        );
        Sink {
            profile: Arc::clone(&device.profile),
            health: Arc::clone(&port.health),
            memory: own
                .clone()
                .any(|battery| battery.native_unit_id.is_some())
                .then(|| Arc::clone(&port.devices[index].1)),
            outlets: own.filter_map(outlet).collect(),
            default_stale_after: port
                .config
                .default_stale_after(device, &device.longest_poll()),
        }
    }
}

fn is_same_port(new: &config::Port, old: &config::Port) -> bool {
    new.line.path == old.line.path && new.role == old.role
}

fn new_port(
    config: &Arc<config::Port>,
) -> (
    RunningPort,
    Option<(mpsc::Receiver<Job>, shutdown::Shutdown)>,
) {
    let ((jobs, queue), (trigger, shutdown)) = (mpsc::channel(QUEUE_LEN), shutdown::channel());
    let health = Arc::new(PortHealth::new(
        Arc::clone(&config.line.path),
        config.role.key(),
    ));
    let (inbox, devices, feeds) = Default::default();
    (
        RunningPort {
            config: Arc::clone(config),
            health,
            jobs,
            inbox,
            devices,
            feeds,
            trigger,
        },
        Some((queue, shutdown)),
    )
}

fn handles_of(port: &RunningPort) -> impl Iterator<Item = (Arc<str>, Handle)> {
    port.config.batteries.iter().map(|battery| {
        let jobs = (port.config.role == Role::Master).then(|| port.jobs.clone());
        let (id, memory) = port.devices[battery.device].clone();
        (
            battery.name.as_str().into(),
            Handle::new(Arc::clone(&port.config), battery, id, jobs, memory),
        )
    })
}

fn describe(port: &config::Port, battery: &config::Battery) -> Description {
    let profile = &port.devices[battery.device].profile;
    Description {
        name: battery.name.as_str().into(),
        label: battery.label.clone(),
        profile: profile.name.clone(),
        title: profile.title.clone(),
        port: Arc::clone(&port.line.path),
        unit_id: battery.unit_id,
        native_unit_id: battery.native_unit_id,
        quantities: profile.quantities.clone(),
        alarm_codes: profile.alarm_codes.clone(),
        full_scale: profile.full_scale.calibrated(battery.current_scale),
        nameplate: battery.nameplate.clone(),
        record_threshold: battery.record_threshold,
    }
}
