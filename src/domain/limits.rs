//! Every fixed limit, with its reason. Ceilings that an operator sets are in the config.

use std::time::Duration;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

// What one request may hold.

/// An id, a pattern or a request id. They are kept in memory and repeated in replies.
pub const ID_BYTES: usize = KIB;
/// A protocol line or an HTTP body, which is buffered whole before it is parsed.
pub const REQUEST_BYTES: usize = MIB;
/// A payload, as JSON. Each is held in memory for as long as its job.
pub const PAYLOAD_BYTES: usize = 256 * KIB;
/// Nesting in a payload, so that receivers' recursive parsers can read it inside the envelope.
pub const PAYLOAD_DEPTH: usize = 64;
/// A rule's headers together. Servers refuse much more.
pub const RULE_HEADERS_BYTES: usize = 16 * KIB;
/// Of a recurring job. Each occurrence costs a stored outcome.
pub const SHORTEST_PERIOD: Duration = Duration::from_millis(100);
/// The head of an HTTP request, which is parsed from its start whenever a line of it arrives.
pub const HTTP_HEAD_BYTES: usize = 32 * KIB;
/// Headers of one request. They are parsed into an array on the stack.
pub const HTTP_HEADERS: usize = 256;
/// A chunked body with its framing: room for a full body in chunks of one byte.
pub const HTTP_CHUNKED_BYTES: usize = 7 * MIB;
/// The `AUTH` line. A stranger gets to hold no more than this.
pub const AUTH_LINE_BYTES: usize = 4 * KIB;
/// One argument of a process. Linux refuses to start a program with a longer one.
pub const ARGUMENT_BYTES: usize = 128 * KIB - 1;

// What the operator's files may ask for.

/// A config, auth or rule file, which is read whole. A wrong path may name an endless one.
pub const TEXT_FILE_BYTES: usize = 4 * MIB;
/// The most for `[runner] workers`. Each is a thread, and no more runs than this are ever open.
pub const WORKERS: usize = OPEN_RUNS;
/// A worker's stack: room for a name lookup and a TLS handshake, yet small enough for thousands.
pub const WORKER_STACK_BYTES: usize = 512 * KIB;

// Reading logfiles.

/// Records that start-up sorts before it applies them. More load faster, and take twice this in memory.
pub const LOAD_SORT_BYTES: usize = 16 * MIB;
/// An entry of a Zig logfile: far more than its requests could hold, and it fits a frame even if escaped.
pub const ZIG_ENTRY_BYTES: usize = 8 * MIB;
/// Ids that one warning of a conversion lists. The rest are counted, so that the log's queue holds it.
pub const LISTED_IDS: usize = 200;
/// Between looks at a followed logfile.
pub const FOLLOW_PAUSE: Duration = Duration::from_millis(50);
/// Replaced logfiles that a slow follower keeps open. Each holds on to its disk space.
pub const FOLLOWED_FILES: usize = 16;

// What a job remembers.

/// Attempts in a job's history.
pub const HISTORY_ATTEMPTS: usize = 10;
/// The tail of an attempt's output.
pub const OUTPUT_BYTES: usize = 4 * KIB;
/// An attempt's error, which may quote a peer.
pub const ERROR_BYTES: usize = KIB;

// What one turn of the loop may do, so that timers and other clients wait little.

/// Clients' requests in one batch. A batch is applied in one turn.
pub const BATCH_REQUESTS: usize = 2048;
/// The scheduler's own writes in one batch. A separate share, so that neither starves the other.
pub const BATCH_OWN_WRITES: usize = 1024;
/// Bytes of records after which either share of a batch takes no more.
pub const BATCH_BYTES: usize = 2 * MIB;
/// Jobs that one turn may start, promote, move or expire, each.
pub const JOBS_PER_TURN: usize = 512;
/// Jobs of one rule that are handled before the next rule has its go.
pub const JOBS_PER_VISIT: usize = 128;
/// Jobs that a listing or a snapshot looks at in one turn.
pub const SCAN_PER_TURN: usize = 2048;
/// Bytes of records after which a slice of a snapshot ends.
pub const SNAPSHOT_SLICE_BYTES: usize = 512 * KIB;
/// Requests of one connection that are handled before the next connection has its go.
pub const REQUESTS_PER_VISIT: usize = 512;
/// Connections accepted in one turn.
pub const ACCEPTS_PER_TURN: usize = 64;
/// Time after which a turn leaves the remaining connections to the next one.
pub const CONNECTION_TIME_PER_TURN: Duration = Duration::from_micros(500);

// Queues and buffers. A full one pushes back.

/// Runs that have started and whose outcome is not stored yet. Due jobs beyond it stay planned.
pub const OPEN_RUNS: usize = 32 * 1024;
/// Messages in flight for a broker rule that sets no `concurrency`.
pub const BROKER_IN_FLIGHT: usize = 2048;
/// Parsed cron expressions that are kept, at about 6 KiB each.
pub const COMPILED_CRONS: usize = 1024;
/// Requests of one connection that await their reply.
pub const PIPELINED_REQUESTS: usize = 1024;
/// Unsent output after which a connection's requests are left unread.
pub const OUTPUT_BUFFER_BYTES: usize = 32 * KIB;
/// One read from a socket.
pub const READ_BYTES: usize = 32 * KIB;
/// Unfinished requests of all connections together. Beyond it, large ones are refused.
pub const INPUT_BUFFERS_BYTES: usize = 128 * MIB;
/// Unsent output of all connections together. Beyond it, a client that leaves a large reply unread is cut off.
pub const OUTPUT_BUFFERS_BYTES: usize = 64 * MIB;
/// Input discarded before a close, since unread input makes the kernel drop our last reply.
pub const LINGER_BYTES: usize = 64 * MIB;
/// How long that may take.
pub const LINGER: Duration = Duration::from_secs(2);
/// Connections past the ceiling that are being told so. Further ones wait in the backlog.
pub const REFUSED_CONNECTIONS: usize = 64;
/// Log lines that wait for a slow standard error. It drops when full: a log must not stop jobs.
pub const LOG_QUEUE_BYTES: usize = MIB;

// Telemetry. A full queue drops, since a collector must not stop jobs.

/// Spans that wait for the collector, and as much again for log records: some 70,000 spans.
pub const TELEMETRY_QUEUE_BYTES: usize = 8 * MIB;
/// Queued spans beyond which those of requests are dropped, to leave room for those of attempts.
pub const TELEMETRY_REQUEST_SPAN_BYTES: usize = 6 * MIB;
/// Queued items that make one request, far below what collectors refuse. So many are sent at once.
pub const TELEMETRY_BATCH_BYTES: usize = 128 * KIB;
/// A collector's reply, which is read only to keep the connection.
pub const TELEMETRY_REPLY_BYTES: u64 = 64 * KIB as u64;
/// One request to the collector. It is OTLP's default.
pub const TELEMETRY_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest wait before a batch is sent again, however long the flush interval is.
pub const TELEMETRY_RETRY_PAUSE: Duration = Duration::from_secs(5);
/// What a collector may add to a shutdown.
pub const TELEMETRY_LAST_FLUSH: Duration = Duration::from_secs(1);

// Webhooks and brokers.

/// What is read of a webhook's response. A longer one costs the connection, not the attempt.
pub const WEBHOOK_RESPONSE_BYTES: u64 = MIB as u64;
/// Idle webhook connections, to one host or to all. Each holds a descriptor and two buffers.
pub const WEBHOOK_IDLE_CONNECTIONS: usize = 128;
/// The addresses of a webhook's host are used for this long before they are looked up again.
pub const LOOKUP_KEPT: Duration = Duration::from_secs(2);
/// Broker URLs in use at once. Each has a thread and a connection.
pub const BROKER_ENDPOINTS: usize = 1024;
/// A broker's thread and connection end after this long without work, before a NAT would forget them.
pub const BROKER_IDLE: Duration = Duration::from_secs(180);
/// While runs keep coming, a broker's thread looks for more this often, so the loop need not wake it.
pub const BROKER_LOOK_PAUSE: Duration = Duration::from_millis(1);
/// Commands that are written to Redis at once.
pub const REDIS_PIPELINE_BYTES: usize = 64 * KIB;
/// Channels of one AMQP connection. Well below what brokers allow; further routes wait their turn.
#[cfg(feature = "amqp")]
pub const AMQP_CHANNELS: usize = 100;

// A group on PostgreSQL.

/// By the database's clock. After a leader dies, nobody takes writes for up to this long.
#[cfg(feature = "postgres")]
pub const LEASE: Duration = Duration::from_secs(5);
/// How much of that the leader acts on. The rest covers clocks that run apart, and a start that is under way.
#[cfg(feature = "postgres")]
pub const LEASE_TRUSTED: Duration = Duration::from_secs(4);
/// After this long without a batch, which renews it too.
#[cfg(feature = "postgres")]
pub const LEASE_RENEWAL: Duration = Duration::from_secs(1);
/// Between a standby's looks at the lease, and between tries to connect.
pub const LEASE_LOOK_PAUSE: Duration = Duration::from_millis(200);
/// For connecting, and for each statement. A longer wait would outlast the lease anyway.
#[cfg(feature = "postgres")]
pub const DATABASE_TIMEOUT: Duration = LEASE_TRUSTED;
/// For a lock, which only a stuck writer or an operator holds for long.
#[cfg(feature = "postgres")]
pub const DATABASE_LOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a client command looks for a leader while only standbys answer: one failover.
pub const CLIENT_FAILOVER_PATIENCE: Duration = Duration::from_secs(10);

// Staying awake around a sync. It costs at most this much processor time for each batch.

/// The loop, for a batch under way: long enough for a fast disk, and little beside a slow one.
pub const SPIN_FOR_SYNC: Duration = Duration::from_micros(400);
/// The logfile's writer, for the next batch: long enough for a local client to answer a reply.
pub const SPIN_FOR_BATCH: Duration = Duration::from_micros(100);
/// A yield that takes this long shows that the machine has no core to spare.
pub const SPIN_LOST_CORE: Duration = Duration::from_millis(1);
/// How long the thread then goes straight to sleep instead.
pub const SPIN_REST: Duration = Duration::from_millis(100);

// Waits.

/// An attempt at a webhook or a broker, unless its rule says otherwise.
pub const NETWORK_TIMEOUT: Duration = Duration::from_secs(30);
/// From connecting to a valid `AUTH` line, so that strangers cannot hold connections.
pub const AUTH_TIMEOUT: Duration = Duration::from_secs(5);
/// From connecting to the end of a TLS handshake, for the same reason.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// From a request's first byte to the end of its head, for the same reason.
pub const HTTP_HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// From there to the end of its body.
pub const HTTP_BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// Between HTTP requests. Longer than clients and proxies keep a connection, so that they close first.
pub const HTTP_IDLE_TIMEOUT: Duration = Duration::from_secs(660);
/// For a closing connection's client to read the rest of its output.
pub const CLOSING_TIMEOUT: Duration = Duration::from_secs(60);
/// For a client command to reach a daemon and be greeted, before it tries the next address.
pub const CLIENT_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// For each of its replies, and for a daemon to come back while it waits for a job.
pub const CLIENT_REPLY_TIMEOUT: Duration = Duration::from_secs(60);
/// What requests and runs get to finish after SIGTERM.
pub const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);
/// Between SIGTERM and SIGKILL for a process group.
pub const KILL_GRACE: Duration = Duration::from_secs(2);
/// The same at exit, when runs have had `SHUTDOWN_GRACE` already.
pub const EXIT_KILL_GRACE: Duration = Duration::from_millis(250);
/// Between looks at a process or a group whose end the kernel does not announce.
pub const PROCESS_CHECK_PAUSE: Duration = Duration::from_millis(10);
/// Before the scheduler's own writes, or an accept, are tried again after a failure.
pub const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// Between two warnings that a ceiling is reached.
pub const WARNING_PAUSE: Duration = Duration::from_secs(60);
/// Before a compaction that failed is tried again.
pub const COMPACTION_RETRY_PAUSE: Duration = Duration::from_secs(10);
/// Below this size a logfile is compacted only by the interval, however much of it is dead.
pub const COMPACTION_FLOOR_BYTES: u64 = 16 * MIB as u64;
