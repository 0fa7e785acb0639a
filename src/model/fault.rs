//! What can go wrong on a line. The kinds double as metric labels.

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("no answer")]
    Timeout,
    #[error("the answer had a wrong CRC")]
    Crc,
    #[error("the answer was cut short")]
    Truncated,
    #[error("the answer did not fit the request")]
    Mismatch,
    #[error("an answer came after its timeout")]
    Late,
    #[error("only noise was heard; check the baud rate and wiring")]
    Noise,
    #[error("a device answered that was not asked")]
    Foreign,
    #[error("exception {0:02X}")]
    Exception(u8),
    #[error("the port is not open")]
    Io,
    #[error(
        "exception 0A: the Modbus TCP server has no path to this unit id; check the address and the server's routing"
    )]
    PathUnavailable,
    #[error(
        "exception 0B: the Modbus TCP server got no answer from the device; check the address, the wiring and the server's baud rate"
    )]
    TargetSilent,
}

impl Fault {
    pub const LABELS: [&str; 9] = [
        "timeout",
        "crc",
        "truncated",
        "mismatch",
        "late",
        "noise",
        "foreign",
        "exception",
        "io",
    ];

    /// Whether the device itself has said nothing, though a Modbus TCP server in between may have.
    pub fn is_silence(self) -> bool {
        matches!(
            self,
            Self::Timeout | Self::TargetSilent | Self::PathUnavailable
        )
    }

    /// Its position in [`Self::LABELS`].
    pub fn index(self) -> usize {
        match self {
            Self::Timeout | Self::TargetSilent => 0,
            Self::Crc => 1,
            Self::Truncated => 2,
            Self::Mismatch => 3,
            Self::Late => 4,
            Self::Noise => 5,
            Self::Foreign => 6,
            Self::Exception(_) | Self::PathUnavailable => 7,
            Self::Io => 8,
        }
    }
}
