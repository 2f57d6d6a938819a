//! A blocking client of the line protocol.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{Shutdown, SocketAddr, TcpStream},
    thread,
};

use super::{PATIENCE, wait_until};

/// One connection. Methods that take a `command` add the request id and strip it from the reply.
pub struct Client {
    stream: BufReader<TcpStream>,
    next_request: usize,
}

/// `text` as one word of a request.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { stream: BufReader::new(stream), next_request: 0 }
    }

    /// Sends a command that has a one-line reply.
    #[track_caller]
    pub fn send(&mut self, command: &str) -> String {
        let id = self.request(command);
        self.reply_to(id)
    }

    /// Sends a command that must be answered `OK`.
    #[track_caller]
    pub fn ok(&mut self, command: &str) {
        assert_eq!(self.send(command), "OK", "{command}");
    }

    /// Sends a command that has a multi-line reply, and returns the rows before its `OK`.
    #[track_caller]
    pub fn list(&mut self, command: &str) -> Vec<String> {
        let id = self.request(command);
        let mut rows = Vec::new();
        loop {
            let row = self.reply_to(id);
            if row == "OK" {
                return rows;
            }
            assert!(row != "ERROR" && !row.starts_with("ERROR "), "{command}: {row}");
            rows.push(row);
        }
    }

    /// Sends commands with one-line replies without waiting, and checks that the replies keep their order.
    pub fn pipeline(&mut self, commands: impl IntoIterator<Item = String>) -> Vec<String> {
        let first = self.next_request;
        let text: String = commands.into_iter().map(|command| self.frame(&command).1).collect();
        let mut writer = self.stream.get_ref().try_clone().unwrap();
        // The daemon stops reading from a client that leaves its replies unread.
        thread::scope(|scope| {
            scope.spawn(move || writer.write_all(text.as_bytes()).unwrap());
            (first..self.next_request).map(|id| self.reply_to(id)).collect()
        })
    }

    /// Pipelines commands that must all be answered `OK`.
    #[track_caller]
    pub fn all_ok(&mut self, commands: impl IntoIterator<Item = String>) {
        assert_eq!(self.pipeline(commands).into_iter().find(|reply| reply != "OK"), None);
    }

    /// Sets the rule `<pattern>rule`, which runs `script` in a shell.
    #[track_caller]
    pub fn shell_rule(&mut self, pattern: &str, script: &str) {
        self.ok(&format!("RULE SET {pattern}rule {pattern} shell {}", quoted(script)));
    }

    /// One value of `STAT`.
    #[track_caller]
    pub fn stat(&mut self, key: &str) -> String {
        let rows = self.list("STAT");
        let value = rows.iter().find_map(|row| row.strip_prefix(key)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {key} in {rows:?}")).to_owned()
    }

    /// A job's status; `None` if there is no such job.
    pub fn status(&mut self, id: &str) -> Option<String> {
        let reply = self.send(&format!("GET {}", quoted(id)));
        match reply.split(' ').collect::<Vec<_>>()[..] {
            ["OK", status, _] => Some(status.to_owned()),
            ["ERROR"] => None,
            _ => panic!("GET {id}: {reply}"),
        }
    }

    #[track_caller]
    pub fn wait_for_status(&mut self, id: &str, status: &str) {
        wait_until(&format!("{id} to be {status}"), || self.status(id).as_deref() == Some(status));
    }

    /// Sends bytes as they are.
    #[track_caller]
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// The next line as it came, less its LF.
    #[track_caller]
    pub fn read_line(&mut self) -> String {
        let mut line = String::new();
        self.stream.read_line(&mut line).expect("a reply");
        assert!(line.ends_with('\n'), "the connection closed after {line:?}");
        line.pop();
        line
    }

    /// Everything until the daemon closes the connection.
    #[track_caller]
    pub fn read_to_end(&mut self) -> String {
        let mut text = String::new();
        self.stream.read_to_string(&mut text).expect("an orderly close");
        text
    }

    pub fn half_close(&mut self) {
        self.stream.get_ref().shutdown(Shutdown::Write).unwrap();
    }

    /// Returns once no process has the socket. One that another test is starting holds a copy for a moment.
    pub fn close(self) {
        let inode = rustix::fs::fstat(self.stream.get_ref()).unwrap().st_ino.to_string();
        drop(self);
        let is_ours = |row: &str| row.split_whitespace().nth(9) == Some(&inode);
        wait_until("the socket to close", || {
            !fs::read_to_string("/proc/net/tcp").unwrap().lines().any(is_ours)
        });
    }

    fn frame(&mut self, command: &str) -> (usize, String) {
        let id = self.next_request;
        self.next_request += 1;
        (id, format!("r{id} {command}\n"))
    }

    #[track_caller]
    fn request(&mut self, command: &str) -> usize {
        let (id, line) = self.frame(command);
        self.write(line);
        id
    }

    #[track_caller]
    fn reply_to(&mut self, id: usize) -> String {
        let line = self.read_line();
        let Some(reply) = line.strip_prefix(&format!("r{id} ")) else {
            panic!("expected a reply to r{id}, got {line:?}");
        };
        reply.to_owned()
    }
}
