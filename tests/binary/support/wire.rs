//! The far end of a line.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::PATIENCE;

/// Pieces of bytes, each after a pause in milliseconds.
pub type Answer = Vec<(u64, Vec<u8>)>;

pub fn at_once(bytes: Vec<u8>) -> Answer {
    vec![(0, bytes)]
}

/// The routine that the makers print.
pub fn sealed_from(seed: u16, body: &[u8]) -> Vec<u8> {
    let step = |crc: u16, _| {
        if crc & 1 == 1 {
            crc >> 1 ^ 0xA001
        } else {
            crc >> 1
        }
    };
    let crc = body
        .iter()
        .fold(seed, |crc, &byte| (0..8).fold(crc ^ u16::from(byte), step));
    [body, &crc.to_le_bytes()].concat()
}

pub fn sealed(body: &[u8]) -> Vec<u8> {
    sealed_from(0xFFFF, body)
}

pub struct Pty {
    /// A link that goes before the pty does. Its number is reused at once, and a gateway must not
    /// reopen another test's.
    pub path: String,
    _directory: TempDir,
    master: PtyMaster,
    /// Held open, so that the line outlasts the program on it.
    pub far: File,
}

impl Pty {
    pub fn new() -> Self {
        let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("tty").display().to_string();
        symlink(ptsname_r(&master).unwrap(), &path).unwrap();
        let far = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(OFlag::O_NOCTTY.bits())
            .open(&path)
            .unwrap();
        let mut settings = tcgetattr(&far).unwrap();
        cfmakeraw(&mut settings);
        tcsetattr(&far, SetArg::TCSANOW, &settings).unwrap();
        Self {
            path,
            _directory: directory,
            master,
            far,
        }
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.master.write_all(bytes).unwrap();
    }

    pub fn receive(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        for byte in bytes.chunks_mut(1) {
            assert!(
                is_readable(self, PATIENCE.as_millis() as u16),
                "nothing was sent"
            );
            self.master.read_exact(byte).unwrap();
        }
        bytes
    }

    pub fn is_silent(&self) -> bool {
        !is_readable(self, 0)
    }

    /// Makes the two into one line. It ends with the processes on it.
    pub fn join(self, other: Self) -> [Device; 2] {
        let writers =
            [&other, &self].map(|pty| File::from(pty.as_fd().try_clone_to_owned().unwrap()));
        let mut ends = [self, other].into_iter().zip(writers);
        [(); 2].map(|()| {
            let (pty, mut across) = ends.next().unwrap();
            let relay = move |bytes: &[u8]| across.write_all(bytes).map(|()| Vec::new()).unwrap();
            Device::framed(pty.path.clone(), pty, |bytes| bytes.len().max(1), relay)
        })
    }
}

impl AsFd for Pty {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.master.as_fd()
    }
}

fn is_readable(line: &impl AsFd, millis: u16) -> bool {
    poll(&mut [PollFd::new(line.as_fd(), PollFlags::POLLIN)], millis).unwrap_or(0) > 0
}

/// Something that answers requests in order, on a thread, until it is dropped.
pub struct Device {
    pub path: String,
    heard: Arc<Mutex<Vec<Vec<u8>>>>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Device {
    pub fn new(answer: impl FnMut(&[u8]) -> Answer + Send + 'static) -> Self {
        let pty = Pty::new();
        Self::on(pty.path.clone(), pty, answer)
    }

    pub fn on(
        path: String,
        line: impl AsFd + Send + 'static,
        answer: impl FnMut(&[u8]) -> Answer + Send + 'static,
    ) -> Self {
        let request_len = |bytes: &[u8]| {
            if let [_, 0x0F | 0x10, _, _, _, _, count, ..] = *bytes {
                9 + usize::from(count)
            } else {
                8
            }
        };
        Self::framed(path, line, request_len, answer)
    }

    fn framed(
        path: String,
        line: impl AsFd + Send + 'static,
        frame_len: fn(&[u8]) -> usize,
        mut answer: impl FnMut(&[u8]) -> Answer + Send + 'static,
    ) -> Self {
        let (heard, stop) = (
            Arc::<Mutex<Vec<_>>>::default(),
            Arc::<AtomicBool>::default(),
        );
        let (log, stopped) = (Arc::clone(&heard), Arc::clone(&stop));
        let thread = thread::spawn(move || {
            let (mut buffer, mut chunk) = (Vec::new(), [0; 512]);
            while !stopped.load(Relaxed) {
                if is_readable(&line, 20) {
                    let Ok(count @ 1..) = nix::unistd::read(line.as_fd().as_raw_fd(), &mut chunk)
                    else {
                        return;
                    };
                    buffer.extend(&chunk[..count]);
                }
                while buffer.len() >= frame_len(&buffer) {
                    let request: Vec<u8> = buffer.drain(..frame_len(&buffer)).collect();
                    log.lock().push(request.clone());
                    for (pause, bytes) in answer(&request) {
                        thread::sleep(Duration::from_millis(pause));
                        let _ = nix::unistd::write(&line, &bytes);
                    }
                }
            }
        });
        Self {
            path,
            heard,
            stop,
            thread: Some(thread),
        }
    }

    pub fn requests(&self) -> Vec<Vec<u8>> {
        self.heard.lock().clone()
    }

    pub fn writes(&self) -> Vec<Vec<u8>> {
        self.requests()
            .into_iter()
            .filter(|request| matches!(request[1], 0x05 | 0x06 | 0x0F | 0x10))
            .collect()
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
