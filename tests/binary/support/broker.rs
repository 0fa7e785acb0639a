//! An MQTT 3.1.1 broker for one client, which can be cut off and made to stop acknowledging.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;
use serde_json::Value;

use super::eventually;

#[derive(Default)]
struct State {
    is_down: bool,
    /// How many more messages it takes before it swallows them unacknowledged.
    quota: Option<usize>,
    client: Option<TcpStream>,
    is_subscribed: bool,
    /// Topic, payload and retain flag.
    accepted: Vec<(String, Vec<u8>, bool)>,
    swallowed: usize,
}

pub struct Broker {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Broker {
    pub fn start() -> Self {
        let (listener, state) = (
            TcpListener::bind("127.0.0.1:0").unwrap(),
            Arc::<Mutex<State>>::default(),
        );
        let broker = Self {
            port: listener.local_addr().unwrap().port(),
            state: Arc::clone(&state),
        };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let _ = serve(client, &state);
            }
        });
        broker
    }

    pub fn table(&self, more: &str) -> String {
        format!("[mqtt]\nurl = 'mqtt://127.0.0.1:{}'\n{more}\n", self.port)
    }

    pub fn cut(&self) {
        let mut state = self.state.lock();
        (state.is_down, state.is_subscribed) = (true, false);
        let _ = state
            .client
            .take()
            .map(|client| client.shutdown(Shutdown::Both));
    }

    pub fn resume(&self, quota: Option<usize>) {
        let mut state = self.state.lock();
        (state.is_down, state.quota) = (false, quota);
    }

    pub fn swallowed(&self) -> usize {
        self.state.lock().swallowed
    }

    /// The payloads on a topic under `cellbridge/site/`, each with its retain flag.
    pub fn texts(&self, topic: &str) -> Vec<(String, bool)> {
        self.texts_under("site", topic)
    }

    pub fn texts_under(&self, gateway: &str, topic: &str) -> Vec<(String, bool)> {
        let state = self.state.lock();
        let on_topic = state
            .accepted
            .iter()
            .filter(|(full, ..)| *full == format!("cellbridge/{gateway}/{topic}"));
        on_topic
            .map(|(_, payload, retain)| (String::from_utf8(payload.clone()).unwrap(), *retain))
            .collect()
    }

    pub fn all(&self, topic: &str) -> Vec<Value> {
        self.texts(topic)
            .iter()
            .map(|(text, _)| serde_json::from_str(text).unwrap())
            .collect()
    }

    #[track_caller]
    pub fn first(&self, topic: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("a message on {topic}"), || {
            self.all(topic).into_iter().find(&wanted)
        })
    }

    /// Waits until `count` more have come, and returns all.
    #[track_caller]
    pub fn more(&self, topic: &str, count: usize) -> Vec<Value> {
        let wanted = self.texts(topic).len() + count;
        eventually(&format!("more on {topic}"), || {
            (self.texts(topic).len() >= wanted).then(|| self.all(topic))
        })
    }

    pub fn publish(&self, topic: &str, payload: &[u8], retain: bool) {
        let state = eventually("a subscription", || {
            Some(self.state.lock()).filter(|state| state.is_subscribed)
        });
        let topic = format!("cellbridge/site/{topic}");
        let body = [
            &(topic.len() as u16).to_be_bytes(),
            topic.as_bytes(),
            payload,
        ]
        .concat();
        let length = [
            body.len() as u8 | 0x80,
            (body.len() >> 7) as u8 | 0x80,
            (body.len() >> 14) as u8,
        ];
        state
            .client
            .as_ref()
            .unwrap()
            .write_all(&[&[0x30 | u8::from(retain)][..], &length, &body].concat())
            .unwrap();
    }

    /// Sends a command to `slot`, and returns the next reply.
    #[track_caller]
    pub fn command(&self, payload: impl ToString) -> Value {
        let before = self.texts("slot/reply").len();
        self.publish("slot/command", payload.to_string().as_bytes(), false);
        eventually("a reply", || self.all("slot/reply").into_iter().nth(before))
    }
}

fn serve(mut client: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    client.set_nodelay(true)?;
    let mut reader = BufReader::new(client.try_clone()?);
    loop {
        let (kind, body) = packet(&mut reader)?;
        let mut state = state.lock();
        match kind >> 4 {
            _ if state.is_down => return Ok(()),
            1 => {
                (state.client, state.is_subscribed) = (Some(client.try_clone()?), false);
                client.write_all(&[0x20, 2, 0, 0])?;
            }
            3 if state.quota == Some(0) => state.swallowed += 1,
            3 => {
                assert_eq!(kind & 0x06, 0x02, "everything is QoS 1");
                let (topic, rest) =
                    body[2..].split_at(u16::from_be_bytes([body[0], body[1]]).into());
                state.accepted.push((
                    String::from_utf8(topic.to_vec()).unwrap(),
                    rest[2..].to_vec(),
                    kind & 1 == 1,
                ));
                state.quota = state.quota.map(|quota| quota - 1);
                client.write_all(&[0x40, 2, rest[0], rest[1]])?;
            }
            8 => {
                state.is_subscribed = true;
                client.write_all(&[0x90, 3, body[0], body[1], 1])?;
            }
            12 => client.write_all(&[0xD0, 0])?,
            _ => {}
        }
    }
}

fn packet(reader: &mut impl Read) -> io::Result<(u8, Vec<u8>)> {
    let mut byte = || {
        let mut byte = [0];
        reader.read_exact(&mut byte).map(|()| byte[0])
    };
    let (kind, mut length) = (byte()?, 0);
    for shift in [0, 7, 14, 21] {
        let digit = byte()?;
        length |= usize::from(digit & 0x7F) << shift;
        if digit < 0x80 {
            break;
        }
    }
    let mut body = vec![0; length];
    reader.read_exact(&mut body).map(|()| (kind, body))
}
