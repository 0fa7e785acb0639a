//! Connects to a broker in the best MQTT version that it has.
//!
//! MQTT 3.1.1 cannot report a refused message, so it must not be chosen by accident. A broker that
//! only has 3.1.1 should say so, but some just hang up, and so does a bad link. Therefore a hang-up
//! only counts if 3.1.1 then works and MQTT 5 then fails again.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::outgoing::{DISCONNECT, Outgoing};
use super::packet::{self, Incoming, Limits, Message};
use super::reason::{self, Loss};
use super::socket::{STEP_TIMEOUT, Socket};
use crate::config::{self, MqttVersion};
use crate::mqtt::tls;

const GOODBYE_TIME: Duration = Duration::from_millis(500);
const HINT_FOR_RETAIN: &str = "; if the broker has no retained messages, set mqtt.retain = false";

/// It makes the last will, and is called once for each CONNECT packet.
pub type Will = Arc<dyn Fn() -> Message + Send + Sync>;

pub struct Session {
    pub socket: Socket,
    pub limits: Limits,
    pub round_trip: Duration,
    /// Whether finding the version took several connections, so that the result is worth keeping
    /// for a while.
    pub was_hard_to_negotiate: bool,
}

enum Failure {
    WrongVersion(String),
    /// It hung up, said nothing, or could not read our packet.
    Unexplained(String),
    Other(String),
}

impl From<Failure> for String {
    fn from(
        (Failure::WrongVersion(why) | Failure::Unexplained(why) | Failure::Other(why)): Failure,
    ) -> Self {
        why
    }
}

/// With no `version`, it tries MQTT 5 first. The error is a sentence for the user.
pub async fn connect(
    config: &config::Mqtt,
    will: &Will,
    version: Option<MqttVersion>,
) -> Result<Session, String> {
    let attempt = |version| attempt(config, will, version);
    if let Some(version) = version {
        return Ok(attempt(version).await?);
    }
    match attempt(MqttVersion::V5).await {
        Err(Failure::WrongVersion(_)) => return Ok(attempt(MqttVersion::V3).await?),
        Err(Failure::Unexplained(_)) => {}
        result => return Ok(result?),
    }
    let trial = attempt(MqttVersion::V3).await?;
    trial
        .socket
        .disconnect(DISCONNECT, GOODBYE_TIME + trial.round_trip)
        .await;
    match attempt(MqttVersion::V5).await {
        Err(Failure::WrongVersion(_) | Failure::Unexplained(_)) => Ok(Session {
            was_hard_to_negotiate: true,
            ..attempt(MqttVersion::V3).await?
        }),
        result => Ok(result?),
    }
}

/// A broker announces its limits too late for the last will, so the will is weakened when the
/// broker rejects it.
async fn attempt(
    config: &config::Mqtt,
    will: &Will,
    version: MqttVersion,
) -> Result<Session, Failure> {
    let (mut may_retain, mut is_qos_1) = (config.retain, true);
    let other = |error: std::io::Error| Failure::Other(Loss::from(error).why);
    loop {
        let mut socket = Socket::open(config, version).await.map_err(other)?;
        let mut will = will();
        will.retain &= may_retain;
        socket.send(
            &Outgoing::Connect(config, &will, is_qos_1)
                .encode(version)
                .map_err(other)?,
        );
        let sent_at = Instant::now();
        let (reason, mut limits) = match timeout(STEP_TIMEOUT, socket.receive()).await {
            Ok(Ok(Incoming::ConnAck(reason, limits))) => (reason, limits),
            Ok(Ok(Incoming::Disconnect(reason))) => {
                return Err(Failure::Unexplained(reason.of_connect()));
            }
            Ok(Ok(_)) => return Err(other(packet::not_mqtt())),
            Ok(Err(error))
                if tls::explain(&error).is_some() || error.kind() == ErrorKind::InvalidData =>
            {
                return Err(other(error));
            }
            Ok(Err(error)) => {
                let hint = if will.retain && version == MqttVersion::V3 {
                    HINT_FOR_RETAIN
                } else {
                    ""
                };
                return Err(Failure::Unexplained(Loss::from(error).why + hint));
            }
            Err(_) => {
                return Err(Failure::Unexplained(
                    "the broker does not answer".to_owned(),
                ));
            }
        };
        match reason.code {
            _ if reason.is_success() => {
                limits.has_retain &= will.retain;
                limits.has_qos_1 &= is_qos_1;
                return Ok(Session {
                    socket,
                    limits,
                    round_trip: sent_at.elapsed(),
                    was_hard_to_negotiate: false,
                });
            }
            reason::NO_RETAIN if will.retain => may_retain = false,
            reason::NO_QOS if is_qos_1 => is_qos_1 = false,
            reason::UNSUPPORTED_VERSION => return Err(Failure::WrongVersion(reason.of_connect())),
            reason::UNSPECIFIED..reason::UNSUPPORTED_VERSION => {
                return Err(Failure::Unexplained(reason.of_connect()));
            }
            _ => return Err(Failure::Other(reason.of_connect())),
        }
    }
}
