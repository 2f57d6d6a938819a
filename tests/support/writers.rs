//! Clients that keep setting jobs at whichever of several daemons takes them.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{SocketAddr, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use super::wait_until;

const CLIENTS: usize = 3;
const MOST_JOBS: usize = 200_000;
/// After this a client tries the next daemon, since this one may be frozen.
const REPLY_PATIENCE: Duration = Duration::from_millis(1500);

/// The ids are `due.*`, and each is due at once. Dropping it stops the clients.
pub struct Writers {
    replies: Arc<Mutex<Replies>>,
    done: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Default)]
pub struct Replies {
    /// With the daemon that said `OK`.
    pub acknowledged: Vec<(String, SocketAddr)>,
    pub refused: Vec<String>,
}

impl Writers {
    #[allow(clippy::disallowed_methods, reason = "a client pauses between its requests")]
    pub fn start(addresses: &[SocketAddr]) -> Self {
        let (replies, done) = (Arc::<Mutex<Replies>>::default(), Arc::<AtomicBool>::default());
        let client = |client| {
            let (replies, done, addresses) = (Arc::clone(&replies), Arc::clone(&done), addresses.to_vec());
            thread::spawn(move || {
                let (mut node, mut stream) = (0, None);
                for n in (0..MOST_JOBS).take_while(|_| !done.load(Relaxed)) {
                    let (id, address) = (format!("due.{client}.{n}"), addresses[node % addresses.len()]);
                    let reply = set(&mut stream, address, &id).unwrap_or_default();
                    if reply == "w OK\n" {
                        replies.lock().unwrap().acknowledged.push((id, address));
                    } else {
                        let is_refused = ["w ERROR unavailable", "w ERROR standby"]
                            .iter()
                            .any(|code| reply.starts_with(code));
                        replies.lock().unwrap().refused.extend(is_refused.then_some(id));
                        (node, stream) = (node + 1, None);
                    }
                    thread::sleep(Duration::from_millis(if stream.is_some() { 2 } else { 10 }));
                }
            })
        };
        Self { threads: (0..CLIENTS).map(client).collect(), replies, done }
    }

    /// Waits until so many more jobs have been acknowledged, by daemons other than `except`.
    #[track_caller]
    pub fn wait_for_more(&self, jobs: usize, except: Option<SocketAddr>) {
        let before = self.replies.lock().unwrap().acknowledged.len();
        wait_until("writes to be taken", || {
            let replies = self.replies.lock().unwrap();
            replies.acknowledged[before..].iter().filter(|(_, by)| Some(*by) != except).count() >= jobs
        });
    }

    pub fn stop(mut self) -> Replies {
        self.done.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        std::mem::take(&mut self.replies.lock().unwrap())
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.done.store(true, Relaxed);
    }
}

fn set(stream: &mut Option<BufReader<TcpStream>>, address: SocketAddr, id: &str) -> io::Result<String> {
    let stream = match stream {
        Some(stream) => stream,
        None => stream.insert(BufReader::new(TcpStream::connect(address)?)),
    };
    stream.get_ref().set_read_timeout(Some(REPLY_PATIENCE))?;
    stream.get_mut().write_all(format!("w SET {id} now\n").as_bytes())?;
    let mut reply = String::new();
    stream.read_line(&mut reply).map(|_| reply)
}
