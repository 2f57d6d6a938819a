//! One AMQP connection. Each pair of exchange and routing key has a channel of its own, since a refused
//! message closes its channel and takes along whatever else is in flight there.

use std::{
    collections::VecDeque,
    io,
    net::{Shutdown, TcpStream},
    os::fd::AsFd,
    pin::{Pin, pin},
    task::{Context, Poll},
};

use async_compat::Compat;
use foldhash::HashMap;
use futures_lite::{
    future::{FutureExt, poll_fn},
    stream::Stream,
};
use lapin::{
    BasicProperties, Channel, Confirmation, Connection, ConnectionProperties, ErrorKind, Event,
    options::{BasicPublishOptions, ConfirmSelectOptions},
    protocol::{AMQPErrorKind, AMQPHardError},
    tcp::AsyncTcpStream,
    types::{AMQPValue, FieldTable, ShortString},
    uri::AMQPUri,
};
use parking_lot::Mutex;

use super::{
    Address, Desk, Failure, connecting,
    desk::{MAY_HAVE_ARRIVED, Ticket},
    dial,
    lapin_runtime::runtime,
    secure,
};
use crate::{
    application::ports::Attempt,
    domain::{Target, excerpt},
    infrastructure::{
        runners::{address::lasting, message::Message},
        shortage,
    },
};

/// Channels of one AMQP connection. Fewer if the broker says so; further routes wait their turn.
const AMQP_CHANNELS: usize = 100;
const DEFAULT_PORT: u16 = 5672;
const DEFAULT_TLS_PORT: u16 = 5671;
const PERSISTENT: u8 = 2;
const REPLY_SUCCESS: u16 = 200;

pub async fn session(address: &Address, desk: &Desk) -> Result<(), Failure> {
    let (connection, _socket) = connecting(address, open(address)).await?;
    let (by_route, spare, held) = Default::default();
    let unused_channels = connection.configuration().channel_max();
    let mut lanes =
        Lanes { connection: &connection, desk, by_route, spare, held, unused_channels, is_spent: false };
    let mut events = pin!(connection.events_listener());
    let poll = |cx: &mut Context<'_>| {
        while let Poll::Ready(Some(event)) = events.as_mut().poll_next(cx) {
            match event {
                Event::ConnectionBlocked(alarm) => desk.set_obstacle(Some(format!(
                    "the broker has raised an alarm, and takes no messages ({alarm})"
                ))),
                Event::ConnectionUnblocked => desk.set_obstacle(None),
                _ => {}
            }
        }
        lanes.poll(cx)
    };
    if poll_fn(poll).await {
        return connection
            .close(REPLY_SUCCESS, "OK".into())
            .await
            .map_err(|error| Failure::Passing(error.to_string()));
    }
    Err(Failure::Passing(format!("the connection to {} broke", address.peer())))
}

/// Cuts the connection when dropped. lapin's own thread would wait on a silent peer for ever.
struct Socket(TcpStream);

#[derive(Clone, PartialEq, Eq, Hash)]
struct Route {
    exchange: ShortString,
    key: ShortString,
}

struct Lanes<'a> {
    connection: &'a Connection,
    desk: &'a Desk,
    by_route: HashMap<Route, Lane<'a>>,
    /// Channels of routes that have made way. Closing one and opening another could pass the broker's limit.
    spare: Vec<Channel>,
    /// A run that waits for a channel to come free.
    held: Option<Ticket>,
    /// lapin cannot use the number of a channel again once the broker has closed that, as it does for a missing exchange.
    unused_channels: u16,
    /// A further channel is needed, so the connection ends once the batches in flight have.
    is_spent: bool,
}

/// One batch is in flight at a time, while the next one gathers.
#[derive(Default)]
struct Lane<'a> {
    gathered: VecDeque<Ticket>,
    channel: Option<Channel>,
    /// Of the largest message that the channel has taken. A larger one goes alone: if it is over the broker's limit, the
    /// broker closes the channel, and never says what became of the messages before it.
    largest_bytes: usize,
    batch: Option<Pin<Box<dyn Future<Output = Option<Channel>> + 'a>>>,
}

type Encoded = (Message, BasicProperties);

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

async fn open(address: &Address) -> io::Result<(Connection, Socket)> {
    let mut uri = AMQPUri::default();
    if !address.user.is_empty() {
        uri.authority.userinfo.username = String::from_utf8_lossy(&address.user).into_owned();
    }
    if let Some(password) = &address.password {
        uri.authority.userinfo.password = String::from_utf8_lossy(password).into_owned();
    }
    if !address.path().is_empty() {
        uri.vhost = short("the vhost", &address.path()).map_err(lasting)?.to_string();
    }
    uri.query.heartbeat = address.parameter("heartbeat");
    uri.query.channel_max = address.parameter("channel_max");
    let stream = dial(address, if address.is_tls() { DEFAULT_TLS_PORT } else { DEFAULT_PORT }).await?;
    let socket = Socket(stream.as_fd().try_clone_to_owned()?.into());
    let stream = Mutex::new(Some(AsyncTcpStream::Plain(Compat::new(secure(address, stream).await?))));
    let hand_over = async move |_, _| {
        let stream = stream.lock().take();
        stream.ok_or_else(|| io::Error::from(io::ErrorKind::ConnectionAborted).into())
    };
    let properties = ConnectionProperties::default().with_connection_name("ztick".into());
    let connection = Connection::connector(uri, runtime(), hand_over, properties).await;
    // lapin starts a thread for the connection, and wraps the error if it cannot.
    let cause = |error| shortage::probe_thread().err().unwrap_or_else(|| login_error(error));
    Ok((connection.map_err(cause)?, socket))
}

/// Tells a broker that refuses this client from one that is starting, stopping or gone.
fn login_error(error: lapin::Error) -> io::Error {
    let is_lasting = match error.kind() {
        // RabbitMQ answers with these two while it or the vhost is down.
        ErrorKind::ProtocolError(reply) => !matches!(
            reply.kind(),
            AMQPErrorKind::Hard(AMQPHardError::CONNECTIONFORCED | AMQPHardError::INTERNALERROR)
        ),
        ErrorKind::AuthProviderError(_)
        | ErrorKind::InvalidProtocolVersion(_)
        | ErrorKind::ParsingError(_) => true,
        _ => false,
    };
    if is_lasting { lasting(error) } else { io::Error::other(error) }
}

impl Lanes<'_> {
    /// Ready with true when the connection should be closed, and with false when it has broken.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        loop {
            let mut ended = false;
            let connected = self.connection.status().connected();
            if self.desk.is_closed() {
                return Poll::Ready(true);
            }
            if connected {
                self.gather();
            }
            for (route, lane) in &mut self.by_route {
                if connected && !self.is_spent && lane.batch.is_none() && !lane.gathered.is_empty() {
                    let kept = lane.channel.take().into_iter().chain(std::iter::from_fn(|| self.spare.pop()));
                    let channel = kept.into_iter().find(|channel| channel.status().connected());
                    self.is_spent = channel.is_none() && self.unused_channels == 0;
                    if !self.is_spent {
                        self.unused_channels -= u16::from(channel.is_none());
                        if channel.is_none() {
                            lane.largest_bytes = 0;
                        }
                        let tickets = lane.take_batch(self.desk);
                        let batch = deliver(self.connection, channel, route.clone(), tickets, self.desk);
                        lane.batch = Some(Box::pin(batch));
                    }
                }
                if let Some(Poll::Ready(channel)) = lane.batch.as_mut().map(|batch| batch.poll(cx)) {
                    lane.channel = channel;
                    lane.batch = None;
                    ended = true;
                }
            }
            if !connected {
                return Poll::Ready(false);
            }
            if self.is_spent && self.by_route.values().all(|lane| lane.batch.is_none()) {
                return Poll::Ready(true);
            }
            if !ended {
                return Poll::Pending;
            }
        }
    }

    fn gather(&mut self) {
        let most = AMQP_CHANNELS.min(self.connection.configuration().channel_max().into());
        while let Some(ticket) = self.held.take().or_else(|| self.desk.next()) {
            let route = match self.desk.peek(ticket, Route::of) {
                Some(Ok(route)) => route,
                Some(Err(error)) => {
                    self.desk.answer(ticket, Some(error));
                    continue;
                }
                None => continue,
            };
            if self.by_route.len() >= most && !self.by_route.contains_key(&route) {
                let idle =
                    self.by_route.extract_if(|_, lane| lane.batch.is_none() && lane.gathered.is_empty());
                self.spare.extend(idle.filter_map(|(_, lane)| lane.channel));
                if self.by_route.len() >= most {
                    self.held = Some(ticket);
                    return;
                }
            }
            self.by_route.entry(route).or_default().gathered.push_back(ticket);
        }
    }
}

impl Lane<'_> {
    fn take_batch(&mut self, desk: &Desk) -> Vec<Ticket> {
        let bytes =
            |ticket: &Ticket| desk.peek(*ticket, |attempt| Message::of(attempt).text.len()).unwrap_or(0);
        let count = self.gathered.iter().take_while(|ticket| bytes(ticket) <= self.largest_bytes).count();
        // If the channel does not take it, the next one starts from nothing.
        self.largest_bytes = self.largest_bytes.max(self.gathered.front().map_or(0, bytes));
        self.gathered.drain(..count.max(1)).collect()
    }
}

impl Route {
    fn of(attempt: &Attempt) -> Result<Self, String> {
        let Target::Amqp { exchange, routing_key, .. } = &attempt.rule.target else {
            return Err("the rule's URL does not fit its runner; set the rule again".into());
        };
        Ok(Self { exchange: short("the exchange", exchange)?, key: short("the routing key", routing_key)? })
    }
}

/// Sends one batch and answers its runs. Returns the channel for the next one.
async fn deliver(
    connection: &Connection,
    kept: Option<Channel>,
    route: Route,
    tickets: Vec<Ticket>,
    desk: &Desk,
) -> Option<Channel> {
    // Taken before the channel opens, so that a broker that hangs there counts as stalled too.
    let messages: Vec<_> =
        tickets.iter().filter_map(|&ticket| Some((ticket, desk.take(ticket, encode)?))).collect();
    let channel = match kept {
        Some(channel) => Ok(channel),
        None => open_channel(connection).await,
    };
    match channel {
        Ok(channel) => {
            publish(connection, &channel, &route, messages, desk).await;
            Some(channel)
        }
        Err(error) => {
            let error = format!("cannot open an AMQP channel: {error}");
            tickets.into_iter().for_each(|ticket| desk.turn_away(ticket, &error));
            None
        }
    }
}

async fn open_channel(connection: &Connection) -> lapin::Result<Channel> {
    let channel = connection.create_channel().await?;
    channel.confirm_select(ConfirmSelectOptions::default()).await?;
    Ok(channel)
}

async fn publish(
    connection: &Connection,
    channel: &Channel,
    route: &Route,
    messages: Vec<(Ticket, Encoded)>,
    desk: &Desk,
) {
    let options = BasicPublishOptions { mandatory: true, immediate: false };
    let mut published = Vec::with_capacity(messages.len());
    for (ticket, (message, properties)) in messages {
        // The rest of the batch is left for the next connection.
        if !connection.status().connected() {
            break;
        }
        if !desk.mark_sent(ticket) {
            continue;
        }
        let (Route { exchange, key }, id) = (route.clone(), properties.message_id().clone());
        let confirm =
            channel.basic_publish(exchange, key, options, message.text.as_bytes(), properties).await;
        published.push((ticket, id, confirm));
    }

    // lapin attaches a returned message to whichever confirm comes next, so no message is known to be
    // routed until the whole batch is confirmed.
    let mut returned = HashMap::default();
    let mut broken = None;
    let mut verdicts = Vec::with_capacity(published.len());
    for (ticket, id, confirm) in published {
        let error = match async { confirm?.await }.await {
            Ok(confirmation) => {
                let refused = !matches!(confirmation, Confirmation::Ack(_));
                if let Some(message) = confirmation.take_message() {
                    returned.insert(message.properties.message_id().clone(), message.reply_text.clone());
                }
                refused.then(|| "the broker refused the message; its queue may be full".to_owned())
            }
            // The first error is the cause, and later ones only say that the channel is closed.
            Err(error) => {
                let doubt = if connection.status().connected() {
                    String::new()
                } else {
                    format!("; {MAY_HAVE_ARRIVED}")
                };
                Some(broken.get_or_insert_with(|| format!("cannot publish: {error}{doubt}")).clone())
            }
        };
        verdicts.push((ticket, id, error));
    }
    // With confirms missing, a further return may be stuck behind those that were seen.
    let doubt = broken.filter(|_| !returned.is_empty());
    for (ticket, id, error) in verdicts {
        let unroutable = returned.get(&id).map(|reason| {
            let (exchange, key) = (excerpt(route.exchange.as_str()), excerpt(route.key.as_str()));
            format!("{reason}: no queue is bound to the exchange {exchange} with the routing key {key}")
        });
        desk.answer(ticket, unroutable.or(error).or_else(|| doubt.clone()));
    }
}

fn encode(attempt: &Attempt) -> Encoded {
    let message = Message::of(attempt);
    let mut properties = BasicProperties::default()
        .with_delivery_mode(PERSISTENT)
        .with_message_id(attempt.id().to_string().into())
        .with_content_type(message.content_type().into());
    if let Some(trace) = attempt.trace {
        let mut headers = FieldTable::default();
        headers.insert("traceparent".into(), AMQPValue::LongString(trace.to_string().into()));
        properties = properties.with_headers(headers);
    }
    (message, properties)
}

/// lapin's own conversion panics on a long name, and a stored rule may be older than the check for one.
fn short(what: &str, name: &str) -> Result<ShortString, String> {
    ShortString::try_new(name).map_err(|_| format!("{what} is longer than the 255 bytes that AMQP allows"))
}
