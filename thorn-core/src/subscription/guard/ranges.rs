//! Networks, and which of them are not the public internet.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;
use std::sync::LazyLock;

use ipnet::IpNet;

use crate::error::Error;

/// A range of addresses such as `10.0.0.0/8`, or a single address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(IpNet);

impl Network {
    pub(super) fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }
}

impl FromStr for Network {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        let reason = || format!("{text:?} is not an address or a range such as 10.0.0.0/8");
        network.map(Self).map_err(|_| Error::invalid("network", reason()))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// After IANA's special-purpose address registries. The first match names the range.
static SPECIAL_USE: LazyLock<Vec<(&str, Network)>> = LazyLock::new(|| {
    let kinds = [
        ("a loopback address", "127.0.0.0/8 ::1/128"),
        ("a private address", "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 fc00::/7"),
        ("a link-local address", "169.254.0.0/16 fe80::/10"),
        ("a cloud platform's internal address", "168.63.129.16/32"),
        ("a multicast address", "224.0.0.0/4 ff00::/8"),
        (
            "a documentation address",
            "192.0.2.0/24 198.51.100.0/24 203.0.113.0/24 2001:db8::/32 3fff::/20",
        ),
        ("a tunnel address", "192.88.99.0/24 2002::/16"),
        ("a reserved address", "0.0.0.0/8 192.0.0.0/24 198.18.0.0/15 240.0.0.0/4 2001::/23"),
        // Public IPv6 addresses are all in 2000::/3.
        ("a reserved address", "::/3 4000::/2 8000::/1"),
    ];
    let each = |(kind, networks): (&'static str, &'static str)| {
        networks
            .split(' ')
            .map(move |network| (kind, network.parse().expect("the table is well formed")))
    };
    kinds.into_iter().flat_map(each).collect()
});

/// The IPv4 address that a NAT64 gateway would pass `address` on to.
pub(super) fn nat64_target(address: IpAddr) -> Option<IpAddr> {
    match address {
        IpAddr::V6(v6) if v6.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            Some(Ipv4Addr::from_bits(v6.to_bits() as u32).into())
        }
        _ => None,
    }
}

/// What `address` is, and its range, unless it is public.
pub(super) fn special_use(address: IpAddr) -> Option<(&'static str, Network)> {
    let address = nat64_target(address).unwrap_or(address.to_canonical());
    SPECIAL_USE.iter().copied().find(|(_, network)| network.contains(address))
}
