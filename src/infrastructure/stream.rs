//! A connection's bytes, plain or through TLS.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr},
};

use mio::{event::Event, net::TcpStream};
use rustls::Connection;

/// Reads of ciphertext in one call that may yield no plaintext. A full record takes five.
const TLS_READS: usize = 8;

/// Events are edge-triggered, so it remembers what the socket is ready for.
pub struct Stream {
    socket: TcpStream,
    tls: Option<Box<Connection>>,
    readable: bool,
    writable: bool,
    /// Decrypted input may be waiting, of which no event will tell.
    has_plaintext: bool,
    /// The peer has closed, and no further event will say so.
    hung_up: bool,
    /// Once TLS with it has failed. The socket may no longer know it by the time that is logged.
    pub failed_peer: Option<SocketAddr>,
}

/// A socket that rustls reads into a buffer of its own.
struct Source<'a> {
    socket: &'a TcpStream,
    /// The last read was a short one.
    is_emptied: bool,
}

impl Stream {
    pub fn new(socket: TcpStream, tls: Option<Connection>) -> Self {
        let tls = tls.map(Box::new);
        Self {
            socket,
            tls,
            readable: false,
            writable: true,
            has_plaintext: false,
            hung_up: false,
            failed_peer: None,
        }
    }

    pub fn note(&mut self, event: &Event) {
        self.hung_up |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.hung_up;
        self.writable |= event.is_writable() || event.is_write_closed() || event.is_error();
    }

    /// Fails with `NotConnected` while it is still connecting.
    pub fn peer(&self) -> io::Result<SocketAddr> {
        self.socket.take_error()?.map_or_else(|| self.socket.peer_addr(), Err)
    }

    pub fn is_readable(&self) -> bool {
        self.readable || self.has_plaintext
    }

    /// It has closed its side, though not all of its input may have been read.
    pub fn has_hung_up(&self) -> bool {
        self.hung_up
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Makes the next `read` ask the socket, though no event has come.
    pub fn assume_readable(&mut self) {
        self.readable = true;
    }

    /// `None` if nothing is there for now; 0 at the end of the input.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        if self.tls.is_some() {
            return self.read_tls(buffer);
        }
        if !self.readable {
            return Ok(None);
        }
        let read = unless_blocked(self.socket.read(buffer))?;
        // A short read has emptied the socket, which saves the call that would say so.
        self.readable = read.is_some_and(|read| read == buffer.len() || self.hung_up);
        Ok(read)
    }

    /// Sends what the socket takes, and removes that from `output`. Returns whether all has gone.
    pub fn send(&mut self, output: &mut Vec<u8>) -> io::Result<bool> {
        loop {
            if let Some(tls) = self.tls.as_mut().filter(|tls| !tls.wants_write() && !tls.is_handshaking()) {
                let taken = tls.writer().write(output)?;
                output.drain(..taken);
            }
            let sent = match &mut self.tls {
                Some(tls) if !tls.wants_write() => return Ok(output.is_empty()),
                None if output.is_empty() => return Ok(true),
                _ if !self.writable => return Ok(false),
                Some(tls) => unless_blocked(tls.write_tls(&mut self.socket))?,
                None => {
                    unless_blocked(self.socket.write(output))?.inspect(|sent| drop(output.drain(..*sent)))
                }
            };
            self.writable = sent.is_some();
        }
    }

    /// Tells the peer that no more output follows. Returns false if it must be called again.
    pub fn end_output(&mut self) -> io::Result<bool> {
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
        }
        if !self.send(&mut Vec::new())? {
            return Ok(false);
        }
        self.socket.shutdown(Shutdown::Write).map(|()| true)
    }

    fn read_tls(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let Some(tls) = &mut self.tls else { return Ok(None) };
        self.has_plaintext = true;
        for _ in 0..TLS_READS {
            match unless_blocked(tls.reader().read(buffer)) {
                // Our protocols notice a message that was cut short, so close_notify is not insisted on.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(Some(0)),
                Ok(None) => {}
                result => return result,
            }
            let mut source = Source { socket: &self.socket, is_emptied: false };
            if !self.readable || unless_blocked(tls.read_tls(&mut source))?.is_none() {
                self.readable = false;
                self.has_plaintext = false;
                break;
            }
            self.readable = !source.is_emptied || self.hung_up;
            if let Err(error) = tls.process_new_packets() {
                self.failed_peer = self.socket.peer_addr().ok();
                // The alert tells the peer why, if it still listens.
                let _ = tls.write_tls(&mut self.socket);
                return Err(io::Error::other(error));
            }
        }
        Ok(None)
    }
}

/// Without `close_notify`, a receiver logs an error. Our own clients get it from `end_output` alone, so that they can tell
/// a reply that was cut short.
impl Drop for Stream {
    fn drop(&mut self) {
        if let Some(tls @ Connection::Client(_)) = self.tls.as_deref_mut().filter(|tls| !tls.is_handshaking())
        {
            tls.send_close_notify();
            let _ = tls.write_tls(&mut self.socket);
        }
    }
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.read(buffer).inspect(|read| self.is_emptied = *read < buffer.len())
    }
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}
