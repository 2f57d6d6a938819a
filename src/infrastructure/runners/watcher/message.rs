//! What the parent tells its watcher. Each message is one packet, and may carry a descriptor.

use std::{
    io::{self, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use rustix::{
    io::{Errno, retry_on_intr},
    net::{
        RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
        SendFlags, recvmsg, sendmsg,
    },
    process::Pid,
};

use super::super::session::Session;

/// Tells apart the attempts that run at the same time.
pub type AttemptKey = i32;

#[derive(Clone, Copy)]
pub enum Message {
    /// Carries the lock, which the watcher holds until it has stopped the attempts.
    RestartLock,
    /// An attempt's process is about to start. Carries the reading end of its output pipe.
    Starting(AttemptKey),
    Started(AttemptKey, Session),
    Ended(AttemptKey),
}

pub enum Received {
    /// The descriptor is missing if the sender or the receiver was at its limit on descriptors.
    Message(Message, Option<OwnedFd>),
    NothingYet,
    /// The parent has ended, and all its messages have been received.
    Closed,
}

/// The kind of message, an attempt's key and a session's id.
type Packet = [[u8; 4]; 3];

impl Message {
    pub fn send(self, socket: impl AsFd, descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if descriptor.is_some() {
            control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
        }
        let packet = self.encode();
        let bytes = [IoSlice::new(packet.as_flattened())];
        match retry_on_intr(|| sendmsg(&socket, &bytes, &mut control, SendFlags::NOSIGNAL)) {
            // This user has too many descriptors on their way. The message matters more than what it carries.
            Err(Errno::TOOMANYREFS) if descriptor.is_some() => self.send(socket.as_fd(), None),
            sent => Ok(sent.map(drop)?),
        }
    }

    /// Does not wait.
    pub fn receive(socket: impl AsFd) -> io::Result<Received> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut packet = Packet::default();
        let mut bytes = [IoSliceMut::new(packet.as_flattened_mut())];
        match recvmsg(socket, &mut bytes, &mut control, RecvFlags::DONTWAIT) {
            Err(Errno::AGAIN) => return Ok(Received::NothingYet),
            Err(error) => return Err(error.into()),
            Ok(received) if received.bytes == 0 => return Ok(Received::Closed),
            Ok(_) => {}
        }
        let descriptor = control.drain().find_map(|carried| match carried {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        Ok(Received::Message(Self::decode(packet).ok_or(io::ErrorKind::InvalidData)?, descriptor))
    }

    fn encode(self) -> Packet {
        let numbers = match self {
            Self::RestartLock => [0, 0, 0],
            Self::Starting(key) => [1, key, 0],
            Self::Started(key, session) => [2, key, session.0.as_raw_pid()],
            Self::Ended(key) => [3, key, 0],
        };
        numbers.map(i32::to_ne_bytes)
    }

    fn decode(packet: Packet) -> Option<Self> {
        match packet.map(i32::from_ne_bytes) {
            [0, ..] => Some(Self::RestartLock),
            [1, key, _] => Some(Self::Starting(key)),
            [2, key, session] if session > 0 => Some(Self::Started(key, Session(Pid::from_raw(session)?))),
            [3, key, _] => Some(Self::Ended(key)),
            _ => None,
        }
    }
}
