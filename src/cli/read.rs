//! `cellbridge read`

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::failure::tell;
use super::line::Target;
use super::profiles::ProfileParser;
use super::{Done, Failure, print};
use crate::commission::{self, Search};
use crate::hub::{Change, Hub};
use crate::model::{EventKind, Sample};
use crate::profile::{Profile, Role};
use crate::rtu::Timing;
use crate::text::duration;
use crate::{config, port, shutdown};

/// How long to wait for any answer, and then for a whole reading. A long string, or a pack that
/// ignores some reads, is slow.
const ANSWER_TIME: Duration = Duration::from_secs(6);
const READING_TIME: Duration = Duration::from_secs(20);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cellbridge read /dev/ttyUSB0
  cellbridge read /dev/ttyUSB0 --profile omara --channel 2 --json
  cellbridge read tcp://192.168.1.20:4001 --profile tower --watch")]
pub struct Args {
    /// A serial device, tcp://host:port or modbus-tcp://host:port
    port: String,
    /// A name, or a profile file; found by a scan if left out
    #[arg(long, value_parser = ProfileParser)]
    profile: Option<Arc<Profile>>,
    /// Never transmit: take the reading from another master's traffic
    #[arg(long, requires = "profile")]
    listen: bool,
    /// Print the model as one line of JSON
    #[arg(long)]
    json: bool,
    /// Repeat until Ctrl-C
    #[arg(long)]
    watch: bool,
    /// The time between readings with --watch
    #[arg(long, default_value = "1s", value_parser = duration)]
    interval: Duration,
    #[command(flatten)]
    target: Target,
}

impl Args {
    pub async fn run(self) -> Done {
        let line = self.target.line(&self.port, self.profile.as_deref())?;
        let (line, profile, role) = match self.profile.clone() {
            Some(profile) => (
                line,
                profile,
                if self.listen {
                    Role::Listen
                } else {
                    Role::Master
                },
            ),
            None => self.detect(line).await?,
        };
        if role == Role::Listen && matches!(line.endpoint, config::Endpoint::ModbusTcp(_)) {
            return Err(Failure::Usage(
                "a Modbus TCP server shows no other master's traffic; remove --listen".to_owned(),
            ));
        }
        let device = self.target.device(profile, Some(self.interval))?;
        let hub = Hub::new("read");
        let (mut changes, mut registry) = (
            hub.subscribe(Arc::default()),
            port::Registry::new(Arc::clone(&hub)),
        );
        let ports = registry.apply(vec![config::Port::for_device(
            line,
            role,
            device,
            self.target.current_scale,
        )]);
        ports
            .into_iter()
            .for_each(|port| drop(tokio::spawn(port.run())));

        let show = async {
            let mut has_read = false;
            loop {
                match tokio::time::timeout(LOOK_INTERVAL, changes.recv())
                    .await
                    .ok()
                    .flatten()
                {
                    Some(Change::Reading(_, sample)) if !self.watch => return self.show(&sample),
                    Some(Change::Reading(_, sample)) => {
                        has_read = self.show(&sample).map(|()| true)?
                    }
                    Some(Change::Event(_, event)) => {
                        if let EventKind::Offline { reason } = &event.kind {
                            tell(format_args!("{}  offline: {reason}\n", event.time));
                        }
                    }
                    None if !has_read => self.give_up_if_due(&hub)?,
                    None => {}
                }
            }
        };
        let interrupted = shutdown::on_signal()?;
        tokio::select! {
            done = show => done,
            () = hub.sweep() => Ok(()),
            () = interrupted => if self.watch { Ok(()) } else { Err(Failure::Runtime("interrupted".to_owned())) },
        }
    }

    async fn detect(
        &self,
        line: config::Line,
    ) -> Result<(config::Line, Arc<Profile>, Role), Failure> {
        let (address, bauds) = (self.target.address, vec![line.timing.baud]);
        let search = Search {
            bauds,
            addresses: vec![address],
            listen_time: Search::USUAL_LISTEN_TIME,
            options: self.target.options.pairs(),
            profile: None,
        };
        let scan = search
            .scan(line, |_| {})
            .await
            .map_err(|error| Failure::Runtime(format!("{}: {error}", self.port)))?;
        scan.notes
            .iter()
            .for_each(|note| tell(format_args!("{note}\n")));
        let found = scan
            .findings
            .iter()
            .find(|finding| finding.address == address);
        found
            .map(|finding| (scan.line.clone(), Arc::clone(&finding.profile), scan.role))
            .ok_or_else(|| self.no_reading("no known device answers"))
    }

    fn give_up_if_due(&self, hub: &Hub) -> Done {
        let site = hub.site();
        let (view, port) = (site.batteries[0].view(Instant::now()), &site.ports[0]);
        let is_closed = port.failure().is_some();
        let patience = if port.response_micros.get() > 0 {
            READING_TIME
        } else {
            ANSWER_TIME
        };
        let slowness = self
            .target
            .timeout()
            .div_duration_f64(Timing::DEFAULT.timeout);
        match view.current {
            Err(reason) if is_closed => Err(Failure::Runtime(reason)),
            Err(reason) if hub.started.elapsed() > patience.mul_f64(slowness.max(1.0)) => {
                Err(self.no_reading(&reason))
            }
            _ => Ok(()),
        }
    }

    fn no_reading(&self, reason: &str) -> Failure {
        let (address, port) = (self.target.address, &self.port);
        Failure::Runtime(format!(
            "no reading from address {address}: {reason}; see what is there with `cellbridge scan {port}`"
        ))
    }

    fn show(&self, sample: &Sample) -> Done {
        if self.json {
            return print(format_args!(
                "{}\n",
                serde_json::to_string(sample).map_err(std::io::Error::from)?
            ));
        }
        let (profile, address, channel) = (
            &sample.battery.profile,
            self.target.address,
            self.target.channel,
        );
        let table = commission::table(&sample.reading);
        print(format_args!(
            "{}  {profile} at address {address}, channel {channel}\n{table}",
            sample.time
        ))
    }
}
