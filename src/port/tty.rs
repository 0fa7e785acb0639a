//! The calls on a serial device that tokio-serial lacks. The crate's only unsafe code.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use crate::config::Rs485;

fn checked(result: libc::c_int) -> io::Result<()> {
    if result == -1 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

pub fn set_nonblocking(serial: &impl AsRawFd) -> io::Result<()> {
    fcntl(serial.as_raw_fd(), FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok(())
}

pub fn read(serial: &impl AsRawFd, bytes: &mut [u8]) -> io::Result<usize> {
    Ok(nix::unistd::read(serial.as_raw_fd(), bytes)?)
}

pub fn write(serial: &impl AsRawFd, bytes: &[u8]) -> io::Result<usize> {
    // SAFETY: the descriptor is open for as long as `serial` is borrowed.
    let descriptor = unsafe { BorrowedFd::borrow_raw(serial.as_raw_fd()) };
    Ok(nix::unistd::write(descriptor, bytes)?)
}

/// Takes the advisory lock that serial programs honour. The kernel releases it when the process
/// ends.
pub fn lock(serial: &impl AsRawFd) -> io::Result<()> {
    // SAFETY: the descriptor is open for as long as `serial` is borrowed, and flock touches no
    // memory.
    checked(unsafe { libc::flock(serial.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) })
}

/// The input, output, control and local flags. The control flags include the baud rate.
pub type Settings = [libc::tcflag_t; 4];

pub fn settings(serial: &impl AsRawFd) -> io::Result<Settings> {
    // SAFETY: `termios` is plain integers, for which all zeros is a valid value.
    let mut termios: libc::termios = unsafe { std::mem::zeroed() };
    // SAFETY: the descriptor is open for as long as `serial` is borrowed, and tcgetattr writes one
    // `termios`.
    checked(unsafe { libc::tcgetattr(serial.as_raw_fd(), &mut termios) })?;
    Ok([
        termios.c_iflag,
        termios.c_oflag,
        termios.c_cflag,
        termios.c_lflag,
    ])
}

/// Has the kernel drive RTS as the transmitter's enable, keeping the delays that the board has set.
pub fn enable_rs485(serial: &impl AsRawFd, mode: Rs485) -> io::Result<()> {
    const ENABLED: u32 = 1 << 0;
    const RTS_ON_SEND: u32 = 1 << 1;
    const RTS_AFTER_SEND: u32 = 1 << 2;

    // The kernel's `struct serial_rs485`: the flags, two delays and padding.
    let mut settings = [0_u32; 8];
    // SAFETY: both calls read or write one `struct serial_rs485`, whose size and alignment
    // `settings` has.
    checked(unsafe { libc::ioctl(serial.as_raw_fd(), libc::TIOCGRS485, settings.as_mut_ptr()) })?;
    settings[0] &= !(RTS_ON_SEND | RTS_AFTER_SEND);
    settings[0] |= ENABLED
        | if mode == Rs485::RtsHigh {
            RTS_ON_SEND
        } else {
            RTS_AFTER_SEND
        };
    // SAFETY: as above.
    checked(unsafe { libc::ioctl(serial.as_raw_fd(), libc::TIOCSRS485, settings.as_mut_ptr()) })
}
