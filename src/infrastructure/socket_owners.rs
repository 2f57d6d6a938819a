//! Asks the kernel which user a client's socket belongs to, through netlink's `sock_diag`.
//!
//! Each question names one socket by both of its ends, so it costs the same however many sockets are open.

use std::{
    cell::Cell,
    fs, io,
    net::{IpAddr, SocketAddr},
    os::fd::OwnedFd,
};

use rustix::{
    net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink},
    process::geteuid,
};

/// The message type of a question about one socket, and of its answer.
const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// `nlmsghdr` and `inet_diag_req_v2`.
const REQUEST_BYTES: usize = 72;
/// Where the fields of an answer are: first those of `nlmsghdr`, then those of `inet_diag_msg`.
const TYPE_AT: usize = 4;
const SEQUENCE_AT: usize = 8;
const STATE_AT: usize = 17;
const USER_AT: usize = 80;
const INODE_AT: usize = 84;
const ANSWER_BYTES: usize = 88;
/// In a message of any other type: the error number, negated.
const ERROR_AT: usize = 16;
/// The TCP states of a client's socket: established, and the two that follow the end of its output.
const CONNECTED_STATES: [u8; 3] = [1, 4, 5];
/// The same in every network namespace. Naming it also finds a socket that is bound to that interface.
const LOOPBACK_INTERFACE: u32 = 1;

/// Whom a client's socket belongs to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Owner {
    Root,
    /// The user that this process runs as, unless that is root.
    OwnUser,
    Other(u32),
    Unknown,
}

pub struct SocketOwners {
    netlink: OwnedFd,
    /// The number of the latest question.
    sequence: Cell<u32>,
    own_user: u32,
    /// Inside a user namespace: the id that the kernel gives for every user from outside it.
    unmapped_user: Option<u32>,
}

/// What the kernel says of one socket.
struct Socket {
    state: u8,
    user: u32,
    inode: u32,
}

impl SocketOwners {
    /// Fails if the kernel cannot even find the `listener`, which is a socket of this process.
    pub fn open(listener: SocketAddr) -> io::Result<Self> {
        let netlink = rustix::net::socket_with(
            AddressFamily::NETLINK,
            SocketType::DGRAM,
            SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
            Some(netlink::SOCK_DIAG),
        )?;
        let owners = Self {
            netlink,
            sequence: Cell::new(0),
            own_user: geteuid().as_raw(),
            unmapped_user: unmapped_user(),
        };
        owners.find(listener, SocketAddr::new(listener.ip(), 0))?;
        Ok(owners)
    }

    /// The owner of the socket that is connected from `client` to `server` on loopback.
    pub fn owner(&self, client: SocketAddr, server: SocketAddr) -> Owner {
        // Where there is no such socket, the kernel answers with a listener on the client's port if there is one.
        // A socket that its program has closed has no inode, and may give user 0 whoever made it.
        let is_telling = |socket: &Socket| {
            CONNECTED_STATES.contains(&socket.state)
                && socket.inode != 0
                && Some(socket.user) != self.unmapped_user
        };
        match self.find(client, server).ok().filter(is_telling) {
            Some(Socket { user: 0, .. }) => Owner::Root,
            Some(Socket { user, .. }) if user == self.own_user => Owner::OwnUser,
            Some(Socket { user, .. }) => Owner::Other(user),
            None => Owner::Unknown,
        }
    }

    /// The kernel has queued its answer by the time that `send` returns, so this never waits.
    fn find(&self, local: SocketAddr, remote: SocketAddr) -> io::Result<Socket> {
        let sequence = self.sequence.get().wrapping_add(1);
        self.sequence.set(sequence);
        rustix::net::send(&self.netlink, &request(sequence, local, remote), SendFlags::empty())?;
        loop {
            // Whatever follows the fields that we read is cut off.
            let mut answer = [0; ANSWER_BYTES];
            let (length, _) = rustix::net::recv(&self.netlink, &mut answer, RecvFlags::empty())?;
            let number = |at: usize| u32::from_ne_bytes(std::array::from_fn(|index| answer[at + index]));
            if number(SEQUENCE_AT) != sequence {
                continue;
            }
            if length < ANSWER_BYTES || answer[TYPE_AT..][..2] != SOCK_DIAG_BY_FAMILY.to_ne_bytes() {
                return Err(io::Error::from_raw_os_error(number(ERROR_AT).cast_signed().wrapping_neg()));
            }
            return Ok(Socket { state: answer[STATE_AT], user: number(USER_AT), inode: number(INODE_AT) });
        }
    }
}

/// The kernel files an IPv6 socket with mapped addresses under IPv4, so those are asked for as IPv4.
fn request(sequence: u32, local: SocketAddr, remote: SocketAddr) -> Vec<u8> {
    let family = if local.ip().to_canonical().is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let (any_port_id, no_extensions, padding) = (0_u32, 0, 0);
    let (all_states, any_cookie) = (u32::MAX, u64::MAX);
    [
        &(REQUEST_BYTES as u32).to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &sequence.to_ne_bytes(),
        &any_port_id.to_ne_bytes(),
        &[family as u8, libc::IPPROTO_TCP as u8, no_extensions, padding],
        &all_states.to_ne_bytes(),
        &local.port().to_be_bytes(),
        &remote.port().to_be_bytes(),
        &address_field(local.ip()),
        &address_field(remote.ip()),
        &LOOPBACK_INTERFACE.to_ne_bytes(),
        &any_cookie.to_ne_bytes(),
    ]
    .concat()
}

fn address_field(address: IpAddr) -> [u8; 16] {
    let mut field = [0; 16];
    match address.to_canonical() {
        IpAddr::V4(address) => field[..4].copy_from_slice(&address.octets()),
        IpAddr::V6(address) => field = address.octets(),
    }
    field
}

/// `None` where every user has an id of its own, as outside containers.
fn unmapped_user() -> Option<u32> {
    const USUAL: u32 = 65_534;
    let maps_all = |map: String| map.split_whitespace().eq(["0", "0", "4294967295"]);
    if fs::read_to_string("/proc/self/uid_map").is_ok_and(maps_all) {
        return None;
    }
    let configured = fs::read_to_string("/proc/sys/kernel/overflowuid").ok();
    Some(configured.and_then(|text| text.trim().parse().ok()).unwrap_or(USUAL))
}

#[cfg(test)]
mod tests {
    use std::net::{Shutdown, TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_socket_has_an_owner_until_its_program_closes_it() {
        let (v4, v6, mapped) = ("127.0.0.1", "::1", "::ffff:127.0.0.1");
        for (listens_on, connects_to) in [(v4, v4), (v6, v6), (v4, mapped), (mapped, v4), (mapped, mapped)] {
            let listener = TcpListener::bind((listens_on, 0)).unwrap();
            let server = listener.local_addr().unwrap();
            let owners = SocketOwners::open(server).unwrap();
            let client = TcpStream::connect((connects_to, server.port())).unwrap();
            let (_accepted, peer) = listener.accept().unwrap();
            assert!(matches!(owners.owner(peer, server), Owner::Root | Owner::OwnUser), "{peer} to {server}");
            client.shutdown(Shutdown::Write).unwrap();
            assert!(matches!(owners.owner(peer, server), Owner::Root | Owner::OwnUser), "{peer} to {server}");
            drop(client);
            // A process that another test is starting holds a copy of the socket for a moment.
            assert!(
                (0..1_000_000).any(|_| owners.owner(peer, server) == Owner::Unknown),
                "{peer} to {server}"
            );
        }
    }

    #[test]
    fn a_listener_on_the_clients_port_is_not_taken_for_the_client() {
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [server, other] = listeners.each_ref().map(|listener| listener.local_addr().unwrap());
        let owners = SocketOwners::open(server).unwrap();
        assert!(owners.find(other, server).is_ok());
        assert_eq!(owners.owner(other, server), Owner::Unknown);
    }
}
