//! A connection's bytes.

use std::{
    io::{self, Read, Write},
    net::Shutdown,
};

use mio::{event::Event, net::TcpStream};

/// Events are edge-triggered, so it remembers what the socket is ready for.
pub struct Stream {
    socket: TcpStream,
    readable: bool,
    writable: bool,
    /// The peer has closed, and no further event will say so.
    hung_up: bool,
}

impl Stream {
    pub fn new(socket: TcpStream) -> Self {
        Self { socket, readable: false, writable: true, hung_up: false }
    }

    pub fn note(&mut self, event: &Event) {
        self.hung_up |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.hung_up;
        self.writable |= event.is_writable() || event.is_write_closed() || event.is_error();
    }

    pub fn is_readable(&self) -> bool {
        self.readable
    }

    /// Makes the next `read` ask the socket, though no event has come.
    pub fn assume_readable(&mut self) {
        self.readable = true;
    }

    /// `None` if nothing is there for now; 0 at the end of the input.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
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
        while self.writable && !output.is_empty() {
            match unless_blocked(self.socket.write(output))? {
                Some(sent) => drop(output.drain(..sent)),
                None => self.writable = false,
            }
        }
        Ok(output.is_empty())
    }

    /// Tells the peer that no more output follows.
    pub fn end_output(&mut self) -> io::Result<()> {
        self.socket.shutdown(Shutdown::Write)
    }
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}
