//! Reaching a daemon, and one request after another to it.

use std::{
    env,
    error::Error,
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpStream, ToSocketAddrs},
    sync::Arc,
    thread,
    time::Duration,
};

use rustix::net::sockopt;
use rustls::{ClientConfig, ClientConnection, StreamOwned, pki_types::ServerName};

use super::Options;
use crate::{
    application::ports::Clock,
    domain::excerpt,
    infrastructure::{
        clock::SystemClock,
        trust::{self, Check},
    },
    interfaces::text_file,
};

/// Between two looks for a leader. Standbys look at the lease as often.
const LOOK_PAUSE: Duration = Duration::from_millis(200);
/// How long a client command looks for a leader while only standbys answer: one failover.
const CLIENT_FAILOVER_PATIENCE: Duration = Duration::from_secs(10);
/// For a client command to reach a daemon and be greeted, before it tries the next address.
const CLIENT_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// For each reply, and for a daemon to come back while a command waits for a job.
pub const CLIENT_REPLY_TIMEOUT: Duration = Duration::from_secs(60);
/// Between the probes that notice a daemon whose machine has gone.
const KEEPALIVE: Duration = Duration::from_secs(5);
/// Commands that are sent before their replies are read: as many as a daemon takes without being read from.
pub const PIPELINED: usize = 1024;
const TAG: &str = "c ";

pub struct Connection {
    stream: BufReader<Box<dyn Stream>>,
    /// For its timeouts.
    socket: TcpStream,
    address: String,
    is_tls: bool,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("{message}")]
    Refused { code: String, message: String },
    #[error("not found")]
    NotFound,
    /// No daemon could be reached, or it went away. That may pass.
    #[error("{0}")]
    Unreachable(String),
    /// The options do not fit the daemon.
    #[error("{0}")]
    Mismatch(String),
}

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

struct Credentials {
    token: Option<String>,
    tls: Option<Arc<ClientConfig>>,
}

impl Connection {
    /// The leader among the addresses, or the one that a standby names. It waits out a failover.
    pub fn to_leader(options: &Options) -> Result<Self, Failure> {
        Self::to_leader_within(options, CLIENT_CONNECT_TIMEOUT)?.with_timeout(CLIENT_REPLY_TIMEOUT)
    }

    /// As `to_leader`. It passes over a node that is silent for `timeout`, which also holds for each later reply.
    #[allow(clippy::disallowed_methods, reason = "nothing announces a new leader")]
    pub fn to_leader_within(options: &Options, timeout: Duration) -> Result<Self, Failure> {
        let credentials = Credentials::read(options).map_err(Failure::Mismatch)?;
        let give_up_at = SystemClock.monotonic() + CLIENT_FAILOVER_PATIENCE;
        loop {
            let mut addresses: Vec<_> = options.addresses().map(String::from).collect();
            let (mut causes, mut has_standby) = (Vec::new(), false);
            while let Some(address) = addresses.get(causes.len()).cloned() {
                match Self::open(&address, &credentials, timeout)
                    .and_then(|mut node| Ok((node.figures()?, node)))
                {
                    Ok((figures, node)) if !figures.contains(&("role".into(), "standby".into())) => {
                        return Ok(node);
                    }
                    Ok((figures, _)) => {
                        has_standby = true;
                        causes.push(format!("{address} stands by"));
                        let leader = figures.into_iter().find(|(key, value)| key == "leader" && value != "-");
                        addresses.extend(
                            leader.map(|(_, leader)| leader).filter(|leader| !addresses.contains(leader)),
                        );
                    }
                    Err(Failure::Unreachable(cause)) => causes.push(cause),
                    Err(failure) => return Err(failure),
                }
            }
            if !has_standby {
                return Err(Failure::nobody_there(&causes.join("; ")));
            }
            if SystemClock.monotonic() >= give_up_at {
                return Err(Failure::Unreachable(format!(
                    "found no leader: {}; see the daemons' logs",
                    causes.join("; ")
                )));
            }
            thread::sleep(LOOK_PAUSE);
        }
    }

    /// With a single address that node, even a standby. With several, the leader.
    pub fn to_node(options: &Options) -> Result<Self, Failure> {
        let [address] = options.addresses().collect::<Vec<_>>()[..] else { return Self::to_leader(options) };
        match Self::open(
            address,
            &Credentials::read(options).map_err(Failure::Mismatch)?,
            CLIENT_CONNECT_TIMEOUT,
        ) {
            Err(Failure::Unreachable(cause)) => Err(Failure::nobody_there(&cause)),
            opened => opened?.with_timeout(CLIENT_REPLY_TIMEOUT),
        }
    }

    /// The keys and values of `STAT`.
    pub fn figures(&mut self) -> Result<Vec<(String, String)>, Failure> {
        self.send(["STAT"])?;
        let mut figures = Vec::new();
        while let Some((key, value)) = self.row()?.split_once(' ') {
            figures.push((key.to_owned(), value.to_owned()));
        }
        Ok(figures)
    }

    /// What follows the reply's `OK`.
    pub fn ask(&mut self, command: &str) -> Result<String, Failure> {
        self.send([command])?;
        self.reply()
    }

    /// The replies to `SET`s that each have a write id. Those whose outcome is unknown are sent again, on a new
    /// connection, for as long as a failover takes.
    #[allow(clippy::disallowed_methods, reason = "nothing announces that a daemon is back")]
    pub fn set(&mut self, options: &Options, lines: &[String]) -> Vec<Result<String, Failure>> {
        let (mut replies, mut give_up_at) = (self.ask_all(lines), None);
        loop {
            let unknown: Vec<_> = (0..lines.len())
                .filter(|index| replies[*index].as_ref().is_err_and(Failure::is_unknown))
                .collect();
            let now = SystemClock.monotonic();
            if unknown.is_empty() || now >= *give_up_at.get_or_insert(now + CLIENT_FAILOVER_PATIENCE) {
                return replies;
            }
            thread::sleep(LOOK_PAUSE);
            let Ok(connection) = Self::to_leader(options) else { continue };
            *self = connection;
            let again = self.ask_all(&unknown.iter().map(|index| &lines[*index]).collect::<Vec<_>>());
            for (index, reply) in unknown.into_iter().zip(again) {
                // A refusal that may pass leaves it open what became of the first try.
                if !reply.as_ref().is_err_and(Failure::may_pass) {
                    replies[index] = reply;
                }
            }
        }
    }

    /// For up to `PIPELINED` commands.
    pub fn ask_all(&mut self, commands: &[impl AsRef<str>]) -> Vec<Result<String, Failure>> {
        let mut broken = self.send(commands).err();
        let mut reply = || match broken.clone().map_or_else(|| self.reply(), Err) {
            Err(failure @ Failure::Unreachable(_)) => Err(broken.insert(failure).clone()),
            reply => reply,
        };
        commands.iter().map(|_| reply()).collect()
    }

    /// As `ask`, for a command that takes as long as there are jobs.
    pub fn ask_patiently(&mut self, command: &str) -> Result<String, Failure> {
        self.socket.set_read_timeout(None).map_err(|error| self.broken(&error))?;
        self.ask(command)
    }

    pub fn list(
        &mut self,
        command: &str,
        mut visit: impl FnMut(&str) -> Result<(), Box<dyn Error>>,
    ) -> Result<(), Box<dyn Error>> {
        self.send([command])?;
        loop {
            match &*self.row()? {
                "OK" => return Ok(()),
                row => visit(row)?,
            }
        }
    }

    /// All of a short listing that has been asked for.
    pub fn rows(&mut self) -> Result<Vec<String>, Failure> {
        std::iter::from_fn(|| self.row().map(|row| (row != "OK").then_some(row)).transpose()).collect()
    }

    /// The rows of a listing, and what follows its `OK`. It may take any time.
    pub fn rows_and_end(&mut self, command: &str) -> Result<(Vec<String>, String), Failure> {
        self.socket.set_read_timeout(None).map_err(|error| self.broken(&error))?;
        self.send([command])?;
        let mut rows = Vec::new();
        loop {
            let row = self.row()?;
            match row.strip_prefix("OK ") {
                Some(end) => return Ok((rows, end.to_owned())),
                None => rows.push(row),
            }
        }
    }

    /// For each reply.
    pub fn with_timeout(self, timeout: Duration) -> Result<Self, Failure> {
        self.socket.set_read_timeout(Some(timeout)).map_err(|error| self.broken(&error))?;
        Ok(self)
    }

    /// For another thread to shut down.
    pub fn socket(&self) -> Option<TcpStream> {
        self.socket.try_clone().ok()
    }

    /// Each command is answered by one `reply`.
    pub fn send(&mut self, commands: impl IntoIterator<Item = impl AsRef<str>>) -> Result<(), Failure> {
        self.write(
            &commands.into_iter().map(|command| format!("{TAG}{}\n", command.as_ref())).collect::<String>(),
        )
    }

    pub fn reply(&mut self) -> Result<String, Failure> {
        let row = self.row()?;
        row.strip_prefix("OK").map(|rest| rest.trim_start().to_owned()).ok_or_else(|| self.foreign(&row))
    }

    fn open(
        address: &str,
        Credentials { token, tls }: &Credentials,
        timeout: Duration,
    ) -> Result<Self, Failure> {
        let socket = dial(address, timeout)?;
        let unusable =
            |error: io::Error| Failure::Unreachable(format!("cannot connect to {address}: {error}"));
        let settings = socket.try_clone().map_err(unusable)?;
        let stream: Box<dyn Stream> = match tls {
            None => Box::new(socket),
            Some(config) => {
                let host =
                    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
                let failed =
                    |why: &dyn Error| Failure::Mismatch(format!("cannot use TLS with {address}: {why}"));
                let name = ServerName::try_from(host.to_owned()).map_err(|why| failed(&why))?;
                let session = ClientConnection::new(config.clone(), name).map_err(|why| failed(&why))?;
                Box::new(StreamOwned::new(session, socket))
            }
        };
        let stream = BufReader::new(stream);
        let mut connection =
            Self { stream, socket: settings, address: address.into(), is_tls: tls.is_some() };
        // Also without a token, since the answer shows that a daemon is there, and whether it wants one.
        connection.write(&format!("AUTH {}\n", token.as_deref().unwrap_or_default()))?;
        let remedy = match (&*connection.line()?, token) {
            ("OK", _) => {
                connection.socket.set_write_timeout(Some(CLIENT_REPLY_TIMEOUT)).map_err(unusable)?;
                return Ok(connection);
            }
            ("ERROR", None) => "needs a token; set ZTICK_TOKEN, or give --token-file",
            ("ERROR", Some(_)) => {
                "refused the token; check it against the daemon's controller.token or auth_file"
            }
            (line, _) => return Err(connection.foreign(line)),
        };
        Err(Failure::Mismatch(format!("{address} {remedy}")))
    }

    fn row(&mut self) -> Result<String, Failure> {
        let line = self.line()?;
        let row = line.strip_prefix(TAG).ok_or_else(|| self.foreign(&line))?;
        match row.strip_prefix("ERROR").map(|rest| rest.trim_start().split_once(' ')) {
            None => Ok(row.to_owned()),
            Some(None) => Err(Failure::NotFound),
            Some(Some((code, message))) => {
                Err(Failure::Refused { code: code.into(), message: message.into() })
            }
        }
    }

    fn write(&mut self, text: &str) -> Result<(), Failure> {
        let stream = self.stream.get_mut();
        stream.write_all(text.as_bytes()).and_then(|()| stream.flush()).map_err(|error| self.broken(&error))
    }

    fn line(&mut self) -> Result<String, Failure> {
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line).map_err(|error| self.broken(&error))?;
        match &line[..] {
            // A TLS alert.
            [21, 3, ..] => Err(Failure::Mismatch(format!(
                "{} speaks TLS; add --tls, or --ca FILE for a private certificate",
                self.address
            ))),
            [text @ .., b'\n'] => Ok(String::from_utf8_lossy(text).into_owned()),
            _ => Err(self.broken(&io::ErrorKind::UnexpectedEof.into())),
        }
    }

    fn broken(&self, error: &io::Error) -> Failure {
        let address = &self.address;
        match (error.get_ref().and_then(|cause| cause.downcast_ref()), error.kind()) {
            (Some(rustls::Error::InvalidCertificate(_)), _) => {
                Failure::Mismatch(format!("cannot trust {address}: {}", trust::describe(error, "--ca")))
            }
            (Some(_), _) => Failure::Mismatch(format!("TLS with {address} failed: {error}; is it on there?")),
            (_, io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) => {
                let hint = if self.is_tls { " (is TLS on there?)" } else { "" };
                Failure::Unreachable(format!("{address} does not answer{hint}"))
            }
            _ => Failure::Unreachable(format!("lost the connection to {address}: {error}")),
        }
    }

    fn foreign(&self, line: &str) -> Failure {
        let address = &self.address;
        if let Some(cause) = line.strip_prefix("- ERROR auth_required ") {
            let message =
                format!("{address}: {cause}; this command takes it from ZTICK_TOKEN or --token-file");
            return Failure::Refused { code: "auth_required".into(), message };
        }
        match line.strip_prefix("- ERROR unavailable ") {
            Some(cause) => Failure::Unreachable(format!("{address}: {cause}")),
            None if line.starts_with("HTTP/") => Failure::Mismatch(format!(
                "{address} speaks HTTP; use the address of [controller], by default port 5678"
            )),
            None => Failure::Mismatch(format!("{address} is not a ztick; it answered {}", excerpt(line))),
        }
    }
}

impl Failure {
    fn nobody_there(cause: &str) -> Self {
        Self::Unreachable(format!(
            "{cause}; start the daemon with `ztick`, or name its address with --addr or ZTICK_ADDR"
        ))
    }

    pub fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Refused { code, .. } if code == wanted)
    }

    pub fn may_pass(&self) -> bool {
        matches!(self, Self::Unreachable(_)) || self.has_code("standby") || self.has_code("unavailable")
    }

    /// The request may have been carried out.
    pub fn is_unknown(&self) -> bool {
        matches!(self, Self::Unreachable(_)) || self.has_code("outcome_unknown")
    }

    /// Says what was not found.
    pub fn naming(self, kind: &str, id: &str) -> Box<dyn Error> {
        match self {
            Self::NotFound => format!("there is no {kind} {}; see `ztick {kind} list`", excerpt(id)).into(),
            other => other.into(),
        }
    }
}

impl Credentials {
    fn read(options: &Options) -> Result<Self, String> {
        let token = match &options.token_file {
            Some(path) => {
                Some(text_file::read(path).map_err(|error| format!("{}: {error}", path.display()))?)
            }
            None => env::var("ZTICK_TOKEN").ok(),
        };
        let token = token.map(|token| token.trim().to_owned()).filter(|token| !token.is_empty());
        if token.as_ref().is_some_and(|token| token.contains(char::is_control)) {
            return Err("a token is one line that holds only the secret".into());
        }
        let tls = (options.tls || options.ca.is_some()).then(|| match &options.ca {
            Some(path) => text_file::read(path)
                .map_err(|error| error.to_string())
                .and_then(|pem| trust::client_config(Some(pem.as_bytes()), Check::AuthorityAndName))
                .map_err(|why| format!("--ca {}: {why}", path.display())),
            None => {
                trust::client_config(None, Check::AuthorityAndName).map_err(|why| format!("{why}; give --ca"))
            }
        });
        Ok(Self { token, tls: tls.transpose()?.map(Arc::new) })
    }
}

fn dial(address: &str, timeout: Duration) -> Result<TcpStream, Failure> {
    let candidates = address.to_socket_addrs().map_err(|error| match error.kind() {
        io::ErrorKind::InvalidInput => Failure::Mismatch(format!(
            "{} is not an address; write HOST:PORT, as in 127.0.0.1:5678",
            excerpt(address)
        )),
        _ => Failure::Unreachable(format!("cannot find {address}: {error}")),
    })?;
    let mut failure = io::Error::from(io::ErrorKind::NotFound);
    for candidate in candidates {
        let connected = TcpStream::connect_timeout(&candidate, timeout).and_then(|socket| {
            socket.set_nodelay(true)?;
            socket.set_read_timeout(Some(timeout))?;
            sockopt::set_socket_keepalive(&socket, true)?;
            sockopt::set_tcp_keepidle(&socket, KEEPALIVE)?;
            sockopt::set_tcp_keepintvl(&socket, KEEPALIVE)?;
            Ok(socket)
        });
        match connected {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = error,
        }
    }
    Err(Failure::Unreachable(match failure.kind() {
        io::ErrorKind::ConnectionRefused => format!("nothing is listening on {address}"),
        _ => format!("cannot connect to {address}: {failure}"),
    }))
}
