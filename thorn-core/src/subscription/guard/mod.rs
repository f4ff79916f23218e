//! The address guard: where a webhook may go.
//!
//! A URL is checked when it is subscribed and again before each request. The HTTP client resolves
//! names through the guard, so the address that passes is the address that is dialled.

mod ranges;

use std::io;
use std::net::{IpAddr, ToSocketAddrs};

use url::{Host, Url};

pub use self::ranges::Network;
use self::ranges::{nat64_target, special_use};
use crate::error::{BoxError, SettingsOrigin};
use crate::resources::is_exhaustion;

/// Looks up the addresses of a target's host, in place of the system's resolver. It may block.
pub trait Resolver: Send + Sync + 'static {
    /// The addresses of `host`.
    ///
    /// # Errors
    ///
    /// Return one if the name does not resolve. A new subscription to it is still accepted, and an
    /// attempt fails and is retried.
    fn resolve(&self, host: &str) -> io::Result<Vec<IpAddr>>;
}

impl<F: Fn(&str) -> io::Result<Vec<IpAddr>> + Send + Sync + 'static> Resolver for F {
    fn resolve(&self, host: &str) -> io::Result<Vec<IpAddr>> {
        self(host)
    }
}

fn system_resolver(host: &str) -> io::Result<Vec<IpAddr>> {
    Ok((host, 0).to_socket_addrs()?.map(|address| address.ip()).collect())
}

/// A user's own rule on a target's URL, given with the subscription's owner.
pub type Validator = Box<dyn Fn(&Url, Option<&str>) -> Result<(), BoxError> + Send + Sync>;

/// What decides, besides the address itself, whether it may be dialled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Access {
    /// Whether the subscription is an owner's, for which other networks are open than the
    /// operator's.
    has_owner: bool,
    /// Whether the URL's port is in `allow_ports`.
    port_allowed: bool,
}

/// Why a name gave no address to dial.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ResolveError {
    #[error("cannot resolve {0}: {1}")]
    Unresolved(String, io::Error),
    /// The resolver ran out of files or memory, which says nothing about the name.
    #[error("cannot resolve any name")]
    Exhausted(#[source] io::Error),
    #[error("{0}")]
    Refused(String),
}

/// The addresses and ports that the operator has opened or closed.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct GuardOptions {
    pub origin: SettingsOrigin,
    pub https_only: bool,
    pub allow_ports: Vec<u16>,
    pub allow_networks: Vec<Network>,
    pub owner_allow_networks: Vec<Network>,
    pub block_networks: Vec<Network>,
}

#[cfg(test)]
impl GuardOptions {
    /// What the default settings give. A test of the settings checks that it still is.
    pub fn defaults() -> Self {
        Self {
            origin: SettingsOrigin::Code,
            https_only: false,
            allow_ports: vec![80, 443],
            allow_networks: Vec::new(),
            owner_allow_networks: Vec::new(),
            block_networks: Vec::new(),
        }
    }
}

pub(crate) struct Guard {
    options: GuardOptions,
    resolver: Box<dyn Resolver>,
    validators: Vec<Validator>,
}

impl Guard {
    pub fn new(
        options: GuardOptions,
        resolver: Option<Box<dyn Resolver>>,
        validators: Vec<Validator>,
    ) -> Self {
        Self { options, resolver: resolver.unwrap_or(Box::new(system_resolver)), validators }
    }

    /// Everything that can be checked without resolving a name.
    pub fn check_url(&self, url: &Url, owner: Option<&str>) -> Result<Access, String> {
        match url.scheme() {
            "http" if self.options.https_only => {
                return Err("THORN_HTTPS_ONLY is set; use an https URL".into());
            }
            "http" | "https" => {}
            _ => return Err("a webhook's URL must start with http:// or https://".into()),
        }
        let port = url.port_or_known_default().unwrap_or_default();
        let access = Access {
            has_owner: owner.is_some(),
            port_allowed: self.options.allow_ports.contains(&port),
        };
        match url.host() {
            Some(Host::Ipv4(address)) => self.check_address(address.into(), access)?,
            Some(Host::Ipv6(address)) => self.check_address(address.into(), access)?,
            _ => {}
        }
        for validator in &self.validators {
            validator(url, owner).map_err(|error| error.to_string())?;
        }
        Ok(access)
    }

    /// The check at subscription. It blocks on the resolver.
    ///
    /// A name that does not resolve yet is accepted, unless no address could make it acceptable.
    pub fn check_new(&self, url: &Url, owner: Option<&str>) -> Result<(), String> {
        let access = self.check_url(url, owner)?;
        match url.domain().map(|host| self.resolve(host, access)) {
            Some(Err(ResolveError::Refused(reason))) => Err(reason),
            Some(Err(_)) if !access.port_allowed && self.allowed_networks(access).0.is_empty() => {
                Err(self.port_error())
            }
            _ => Ok(()),
        }
    }

    /// The addresses of `host` that may be dialled. It blocks on the resolver.
    pub fn resolve(&self, host: &str, access: Access) -> Result<Vec<IpAddr>, ResolveError> {
        let unresolved = |error| match is_exhaustion(&error) {
            true => ResolveError::Exhausted(error),
            false => ResolveError::Unresolved(host.to_owned(), error),
        };
        let mut addresses = self.resolver.resolve(host).map_err(unresolved)?;
        // If all are refused, the error is about the lowest. IPv4 sorts first, so for `localhost`
        // it suggests allowing 127.0.0.0/8 and not ::1.
        let Some(lowest) = addresses.iter().copied().min() else {
            return Err(unresolved(io::Error::other("the name has no address")));
        };
        addresses.retain(|address| self.check_address(*address, access).is_ok());
        match self.check_address(lowest, access) {
            // Customers are not told what an internal name resolves to.
            Err(_) if addresses.is_empty() && access.has_owner && special_use(lowest).is_some() => {
                Err(ResolveError::Refused(self.options.origin.complete_advice(format!(
                    "{host} has no public address; the operator can allow it with \
                     THORN_OWNER_ALLOW_NETWORKS"
                ))))
            }
            Err(reason) if addresses.is_empty() => Err(ResolveError::Refused(reason)),
            _ => Ok(addresses),
        }
    }

    /// A blocked network wins over an allowed one. Any other address must be public.
    fn check_address(&self, address: IpAddr, access: Access) -> Result<(), String> {
        let address = address.to_canonical();
        let mut blocked = self.options.block_networks.iter();
        if let Some(network) = blocked.find(|n| {
            n.contains(address) || nat64_target(address).is_some_and(|inner| n.contains(inner))
        }) {
            return Err(format!("THORN_BLOCK_NETWORKS blocks {network}"));
        }
        let (allowed, setting) = self.allowed_networks(access);
        if allowed.iter().any(|network| network.contains(address)) {
            return Ok(());
        }
        if let Some((kind, network)) = special_use(address) {
            let reason = format!("{address} is {kind}; to allow it, set {setting}={network}");
            return Err(self.options.origin.complete_advice(reason));
        }
        if access.port_allowed { Ok(()) } else { Err(self.port_error()) }
    }

    /// The networks that are open on every port to this kind of subscription, and their setting.
    fn allowed_networks(&self, access: Access) -> (&[Network], &'static str) {
        if access.has_owner {
            (&self.options.owner_allow_networks, "THORN_OWNER_ALLOW_NETWORKS")
        } else {
            (&self.options.allow_networks, "THORN_ALLOW_NETWORKS")
        }
    }

    fn port_error(&self) -> String {
        let ports = &self.options.allow_ports;
        let reason =
            format!("its port is not one of {ports:?}; to allow it, add it to THORN_ALLOW_PORTS");
        self.options.origin.complete_advice(reason)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(settings: &[(&str, &str)]) -> GuardOptions {
        let mut options =
            GuardOptions { origin: SettingsOrigin::Environment, ..GuardOptions::defaults() };
        for (name, value) in settings {
            let networks = || value.split(", ").map(|network| network.parse().unwrap()).collect();
            match *name {
                "https_only" => options.https_only = value.parse().unwrap(),
                "allow_ports" => options.allow_ports = vec![value.parse().unwrap()],
                "allow_networks" => options.allow_networks = networks(),
                "owner_allow_networks" => options.owner_allow_networks = networks(),
                "block_networks" => options.block_networks = networks(),
                other => panic!("the guard has no option {other}"),
            }
        }
        options
    }

    fn check(settings: &[(&str, &str)], url: &str, owner: Option<&str>) -> Result<(), String> {
        let resolver = |host: &str| match host {
            "public.test" => Ok(vec!["8.8.8.8".parse().unwrap()]),
            "localhost" => Ok(vec!["::1".parse().unwrap(), "127.0.0.1".parse().unwrap()]),
            "internal.test" => Ok(vec!["10.1.2.3".parse().unwrap()]),
            _ => Err(io::Error::other("unknown name")),
        };
        Guard::new(options(settings), Some(Box::new(resolver)), Vec::new())
            .check_new(&url.parse().unwrap(), owner)
    }

    #[test]
    fn every_spelling_of_an_internal_address_is_refused() {
        let hosts = "127.0.0.1 127.1 2130706433 0x7f.0.0.1 0177.0.0.1 0 0.0.0.0 10.0.0.1 172.31.255.255 \
            192.168.0.1 169.254.169.254 100.100.100.200 168.63.129.16 192.0.0.192 198.18.0.1 224.0.0.1 \
            255.255.255.255 [::] [::1] [::127.0.0.1] [::ffff:127.0.0.1] [::ffff:a00:1] [64:ff9b::a00:1] \
            [64:ff9b:1::1] [2002:7f00:1::] [2001::1] [fc00::1] \
            [fd00:ec2::254] [fe80::1] [fec0::1] [ff02::1] \
            localhost internal.test public.test@127.0.0.1";
        for host in hosts.split_whitespace() {
            assert!(check(&[], &format!("http://{host}/"), None).is_err(), "{host}");
        }
    }

    #[test]
    fn public_addresses_pass_on_the_usual_ports_only() {
        for host in [
            "8.8.8.8",
            "172.32.0.1",
            "[2606:4700::1111]",
            "[64:ff9b::808:808]",
            "public.test",
            "later.test",
        ] {
            assert_eq!(check(&[], &format!("https://{host}/"), Some("ada")), Ok(()), "{host}");
            let odd_port = format!("https://{host}:8443/");
            assert!(check(&[], &odd_port, None).unwrap_err().contains("THORN_ALLOW_PORTS"));
            assert_eq!(check(&[("allow_ports", "8443")], &odd_port, None), Ok(()));
        }
        assert!(check(&[], "ftp://public.test/", None).is_err());
        assert!(check(&[("https_only", "true")], "http://public.test/", None).is_err());
    }

    #[test]
    fn a_refusal_names_the_setting_that_lifts_it() {
        let url = "http://localhost:9000/";
        assert_eq!(
            check(&[], url, None).unwrap_err(),
            "127.0.0.1 is a loopback address; to allow it, set THORN_ALLOW_NETWORKS=127.0.0.0/8"
        );
        assert_eq!(check(&[("allow_networks", "127.0.0.0/8")], url, None), Ok(()));
    }

    #[test]
    fn the_operators_networks_stay_closed_to_owners() {
        let url = "http://internal.test/";
        let refusal = check(&[("allow_networks", "10.0.0.0/8")], url, Some("ada")).unwrap_err();
        assert!(refusal.contains("THORN_OWNER_ALLOW_NETWORKS") && !refusal.contains("10.1"));
        assert_eq!(check(&[("owner_allow_networks", "10.0.0.0/8")], url, Some("ada")), Ok(()));
    }

    #[test]
    fn a_blocked_network_wins_over_an_allowed_one() {
        let settings =
            [("allow_networks", "10.0.0.0/8"), ("block_networks", "10.1.0.0/16, 8.8.8.8")];
        for host in ["internal.test", "public.test", "[::ffff:8.8.8.8]", "[64:ff9b::808:808]"] {
            let refusal = check(&settings, &format!("http://{host}/"), None).unwrap_err();
            assert!(refusal.contains("THORN_BLOCK_NETWORKS"), "{host}");
        }
    }
}
