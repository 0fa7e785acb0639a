//! The topic tree.

#[derive(Debug, Clone)]
pub struct Topics {
    /// `<prefix>/<gateway>`
    root: String,
}

impl Topics {
    pub fn new(prefix: &str, gateway: &str) -> Self {
        Self {
            root: format!("{prefix}/{gateway}"),
        }
    }

    pub fn status(&self) -> String {
        format!("{}/status", self.root)
    }

    pub fn of(&self, battery: &str, leaf: &str) -> String {
        [&self.root, battery, leaf].join("/")
    }

    pub fn commands(&self) -> String {
        self.of("+", "command")
    }

    /// The battery that a command topic names.
    pub fn commanded<'a>(&self, topic: &'a str) -> Option<&'a str> {
        topic
            .strip_prefix(&self.root)?
            .strip_prefix('/')?
            .strip_suffix("/command")
    }
}

pub fn availability(is_online: bool) -> &'static str {
    if is_online { "online" } else { "offline" }
}
