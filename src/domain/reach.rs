//! Which addresses a webhook or broker rule may connect to.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use url::{Host, Url};

use super::Invalid;

/// What IANA's IPv4 special-purpose registry does not call globally reachable, and multicast. Each block is its first
/// address and the length of its prefix.
const NOT_PUBLIC_V4: [([u8; 4], u32); 15] = [
    ([0, 0, 0, 0], 8),       // This network
    ([10, 0, 0, 0], 8),      // Private use
    ([100, 64, 0, 0], 10),   // Carriers' NAT
    ([127, 0, 0, 0], 8),     // Loopback
    ([169, 254, 0, 0], 16),  // Link-local
    ([172, 16, 0, 0], 12),   // Private use
    ([192, 0, 0, 0], 24),    // IETF protocol assignments
    ([192, 0, 2, 0], 24),    // Documentation
    ([192, 88, 99, 0], 24),  // Former 6to4 relays
    ([192, 168, 0, 0], 16),  // Private use
    ([198, 18, 0, 0], 15),   // Benchmarking
    ([198, 51, 100, 0], 24), // Documentation
    ([203, 0, 113, 0], 24),  // Documentation
    ([224, 0, 0, 0], 4),     // Multicast
    ([240, 0, 0, 0], 4),     // Reserved, and broadcast
];

/// Anycast services that are globally reachable, though they lie among the IETF's protocol assignments.
const PUBLIC_EXCEPTIONS_V4: [[u8; 4]; 2] = [[192, 0, 0, 9], [192, 0, 0, 10]];

words! {
    /// The rule option `reach`.
    #[derive(Default)]
    pub enum Reach {
        #[default]
        Any = "any",
        /// Only addresses on the internet, and none of this machine or of a private network.
        Public = "public",
    }
}

impl Reach {
    pub fn allows(self, address: IpAddr) -> bool {
        match (self, address) {
            (Self::Any, _) => true,
            (Self::Public, IpAddr::V4(address)) => is_public_v4(address),
            (Self::Public, IpAddr::V6(address)) => is_public_v6(address),
        }
    }

    /// Refuses a URL whose host is an address that is not allowed. A name can only be judged once it is looked up.
    pub fn check_url(self, url: &str) -> Result<(), Invalid> {
        // The parser leaves a broker's host as it is written, but the system takes 127.1 and 0x7f000001 for addresses too.
        let host = Url::parse(url).ok().and_then(|url| Host::parse(url.host_str()?).ok());
        let is_allowed = match host {
            Some(Host::Ipv4(address)) => self.allows(address.into()),
            Some(Host::Ipv6(address)) => self.allows(address.into()),
            Some(Host::Domain(_)) | None => true,
        };
        if is_allowed {
            return Ok(());
        }
        Err(invalid!("the URL's host is not a public address, and the rule has reach=public"))
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    let holds_address = |&(first, prefix_bits): &([u8; 4], u32)| {
        (address.to_bits() ^ u32::from_be_bytes(first)).leading_zeros() >= prefix_bits
    };
    PUBLIC_EXCEPTIONS_V4.contains(&address.octets()) || !NOT_PUBLIC_V4.iter().any(holds_address)
}

/// Follows IANA's IPv6 special-purpose registry. The first arm that matches decides.
fn is_public_v6(address: Ipv6Addr) -> bool {
    match address.segments() {
        // These wrap an IPv4 address, which is where the packets end up: mapped, NAT64 and 6to4.
        [0, 0, 0, 0, 0, 0xffff, high, low]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => {
            is_public_v4(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)))
        }
        // The globally reachable parts of 2001::/23: anycast services, AMT, AS112, ORCHIDv2 and drones' ids.
        [0x2001, 1, 0, 0, 0, 0, 0, 1..=3]
        | [0x2001, 3, ..]
        | [0x2001, 4, 0x112, ..]
        | [0x2001, 0x20..=0x3f, ..] => true,
        // The rest of 2001::/23, with Teredo and benchmarking.
        [0x2001, 0..=0x1ff, ..] => false,
        // Documentation.
        [0x2001, 0xdb8, ..] | [0x3fff, 0..=0xfff, ..] => false,
        // Global unicast.
        [0x2000..=0x3fff, ..] => true,
        // Loopback, unique local, link-local, multicast, and what is reserved or not assigned.
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn assert_public(addresses: &str, is_public: bool) {
        for text in addresses.split_whitespace() {
            let address = text.parse().unwrap();
            assert_eq!(Reach::Public.allows(address), is_public, "{text}");
            assert!(Reach::Any.allows(address), "{text}");
        }
    }

    /// The first and the last address of each block.
    const NOT_PUBLIC: &str = "0.0.0.0 0.255.255.255 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255
        127.0.0.0 127.255.255.255 169.254.0.0 169.254.255.255 172.16.0.0 172.31.255.255 192.0.0.0 192.0.0.8
        192.0.0.11 192.0.0.255 192.0.2.0 192.0.2.255 192.88.99.0 192.88.99.255 192.168.0.0 192.168.255.255
        198.18.0.0 198.19.255.255 198.51.100.0 198.51.100.255 203.0.113.0 203.0.113.255 224.0.0.0
        239.255.255.255 240.0.0.0 255.255.255.255";
    /// Their neighbours, and the special blocks that are globally reachable.
    const PUBLIC: &str = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255 128.0.0.0
        169.253.255.255 169.255.0.0 172.15.255.255 172.32.0.0 191.255.255.255 192.0.0.9 192.0.0.10 192.0.1.0
        192.0.1.255 192.0.3.0 192.88.98.255 192.88.100.0 192.167.255.255 192.169.0.0 198.17.255.255 198.20.0.0
        198.51.99.255 198.51.101.0 203.0.112.255 203.0.114.0 223.255.255.255 192.31.196.1 192.52.193.1
        192.175.48.1";

    #[test]
    fn an_ipv4_address_is_judged_alike_in_each_ipv6_form_that_wraps_it() {
        for (addresses, is_public) in [(NOT_PUBLIC, false), (PUBLIC, true)] {
            for address in addresses.split_whitespace() {
                let bits = address.parse::<Ipv4Addr>().unwrap().to_bits();
                let six_to_four = format!("2002:{:x}:{:x}::1", bits >> 16, bits & 0xffff);
                assert_public(
                    &format!("{address} ::ffff:{address} 64:ff9b::{address} {six_to_four}"),
                    is_public,
                );
            }
        }
    }

    #[test]
    fn only_global_unicast_ipv6_addresses_are_public() {
        assert_public(
            ":: ::1 ::11.0.0.1 ::ffff:0:11.0.0.1 64:ff9b:1::11.0.0.1 100::1 100:0:0:1::1 1fff:ffff:: 2001::1
             2001:1:: 2001:1::4 2001:2::1 2001:4:111:: 2001:4:113:: 2001:10::1 2001:1f:ffff:: 2001:40::
             2001:1ff:ffff:: 2001:db8:: 2001:db8:ffff:: 3fff:: 3fff:fff:ffff:: 4000:: 5f00::1 fc00:: fdff::1
             fe80::1 fec0::1 ff02::1 ff0e::1",
            false,
        );
        assert_public(
            "2000:: 2001:1::1 2001:1::2 2001:1::3 2001:3::1 2001:4:112::1 2001:20:: 2001:3f:ffff:: 2001:200::
             2001:db7:ffff:: 2001:db9:: 2003::1 2620:4f:8000::1 3fff:1000::",
            true,
        );
    }

    #[test]
    fn an_address_in_a_url_is_found_in_every_spelling() {
        let refused =
            "127.0.0.1 127.1 127.0.0.1. 2130706433 0x7F000001 0177.0.0.1 0 %31%32%37.0.0.1 １２７。０。０。１
            [::1] [0:0:0:0:0:0:0:1] [::ffff:127.0.0.1] [::FFFF:7f00:1]";
        for scheme in ["http", "HTTPS", "redis", "amqps"] {
            let check = |reach: Reach, host| reach.check_url(&format!("{scheme}://user:pw@{host}:1/0"));
            for host in refused.split_whitespace() {
                assert!(check(Reach::Public, host).is_err(), "{scheme} {host}");
                assert_eq!(check(Reach::Any, host), Ok(()));
            }
            for host in ["localhost", "127.0.0.1.example.com", "11.0.0.1", "0xb.1", "[2003::1]"] {
                assert_eq!(check(Reach::Public, host), Ok(()), "{scheme} {host}");
            }
        }
    }
}
