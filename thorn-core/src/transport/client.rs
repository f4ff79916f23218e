//! HTTP clients that dial only what the address guard lets through.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lru::LruCache;
use reqwest::{Client, Proxy, redirect};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, NamedGroup, RootCertStore};
use url::Origin;

use super::resolver::GuardedResolver;
use crate::error::{Error, Result};
use crate::subscription::guard::{Access, Guard};
use crate::subscription::secret::Secret;

const MAX_RESPONSE_HEADERS: usize = 500;

/// Many servers close a connection that has been idle for five seconds.
const SURELY_OPEN: Duration = Duration::from_secs(4);

/// How the HTTP clients connect.
#[derive(Clone)]
pub(crate) struct ClientOptions {
    pub proxy: Option<Secret>,
    /// A PEM file of root certificates to trust besides the system's.
    pub root_ca: Option<PathBuf>,
    /// The most connections, to all hosts together, that are kept open between requests.
    pub max_kept: usize,
}

/// Where a request goes. The access is part of it, so that an owner's request never rides on a
/// connection that only the operator could have opened.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Host {
    pub origin: Origin,
    pub access: Access,
}

/// What the requests to one host are made with.
pub(super) struct HostClient {
    pub http: Client,
    pub resolver: GuardedResolver,
}

/// A client for each host that was used lately.
///
/// A client can limit its connections to one host, but not to all. So each has only one host, and
/// dropping the client that has been idle longest is what closes connections.
pub(super) struct Clients {
    options: ClientOptions,
    guard: Arc<Guard>,
    tls: ClientConfig,
    kept: Mutex<Kept>,
}

struct Kept {
    clients: LruCache<Host, KeptClient>,
    /// The sum of their `connections`.
    connections: usize,
}

struct KeptClient {
    /// Each request in flight has a reference.
    client: Arc<HostClient>,
    /// The most requests that it has had in flight, each of which may have left a connection.
    connections: usize,
    used_at: Instant,
}

impl KeptClient {
    fn requests(&self) -> usize {
        Arc::strong_count(&self.client) - 1
    }
}

impl Kept {
    /// Whether one more connection may be kept, if need be in place of an idle client's. Dropping a
    /// client that is in use would close nothing until its last request had ended.
    fn make_room(&mut self, limit: usize) -> bool {
        if self.connections >= limit
            && let Some((host, _)) =
                self.clients.iter().rev().find(|(_, kept)| kept.requests() == 0)
            && let Some(idle) = self.clients.pop(&host.clone())
        {
            self.connections -= idle.connections;
        }
        self.connections < limit
    }
}

impl Clients {
    pub fn new(options: ClientOptions, guard: Arc<Guard>) -> Result<Self> {
        let kept = Mutex::new(Kept { clients: LruCache::unbounded(), connections: 0 });
        Ok(Self { tls: tls_config(&options)?, options, guard, kept })
    }

    /// Whether a request to `host` is likely to find a connection open.
    pub fn has_idle(&self, host: &Host) -> bool {
        self.lock().clients.peek(host).is_some_and(|known| {
            known.requests() < known.connections && known.used_at.elapsed() < SURELY_OPEN
        })
    }

    /// The client for one request, which must hold it until the response has been read.
    pub fn for_request(&self, host: &Host) -> reqwest::Result<Arc<HostClient>> {
        let used_at = Instant::now();
        let mut kept = self.lock();
        if let Some(known) = kept.clients.get_mut(host)
            && known.requests() < known.connections
        {
            known.used_at = used_at;
            return Ok(known.client.clone());
        }
        if !kept.make_room(self.options.max_kept) {
            return self.for_host(host, 0);
        }
        let Kept { clients, connections } = &mut *kept;
        let known = clients.try_get_or_insert_mut_ref(host, || {
            let client = self.for_host(host, self.options.max_kept)?;
            Ok(KeptClient { client, connections: 0, used_at })
        })?;
        known.used_at = used_at;
        known.connections += 1;
        *connections += 1;
        Ok(known.client.clone())
    }

    /// A client that opens a new connection, and does not keep it.
    pub fn fresh(&self, like: &HostClient) -> reqwest::Result<Client> {
        self.build(like.resolver.clone(), 0)
    }

    /// Closes every connection that is not in use, and the others when their requests end.
    pub fn close_kept(&self) {
        let mut kept = self.lock();
        kept.clients.clear();
        kept.connections = 0;
    }

    fn lock(&self) -> MutexGuard<'_, Kept> {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn for_host(&self, host: &Host, idle: usize) -> reqwest::Result<Arc<HostClient>> {
        let resolver = GuardedResolver::new(self.guard.clone(), host.access);
        Ok(Arc::new(HostClient { http: self.build(resolver.clone(), idle)?, resolver }))
    }

    fn build(&self, resolver: GuardedResolver, idle: usize) -> reqwest::Result<Client> {
        let builder = Client::builder()
            .tls_backend_preconfigured(self.tls.clone())
            .redirect(redirect::Policy::none())
            .retry(reqwest::retry::never())
            // The status decides an attempt, so an untidy header must not make it unreadable.
            .http1_allow_obsolete_multiline_headers_in_responses(true)
            .http1_allow_spaces_after_header_name_in_responses(true)
            .http1_ignore_invalid_headers_in_responses(true)
            .http1_max_headers(MAX_RESPONSE_HEADERS)
            .pool_max_idle_per_host(idle)
            .pool_idle_timeout(Duration::from_secs(30))
            .no_proxy();
        // With a proxy, the only name that this client resolves is the proxy's own.
        let builder = match &self.options.proxy {
            Some(proxy) => {
                builder.proxy(Proxy::all(proxy.expose()).map_err(reqwest::Error::without_url)?)
            }
            None => builder.dns_resolver(resolver),
        };
        builder.build()
    }
}

fn tls_config(options: &ClientOptions) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    // A machine with no certificates can still deliver over http, and to its own CA.
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if let Some(path) = &options.root_ca {
        let refuse = |reason: String| {
            Error::setting("THORN_ROOT_CA", format!("{}: {reason}", path.display()))
        };
        let certificates =
            CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let (added, unusable) = roots
            .add_parsable_certificates(certificates.map_err(|error| refuse(error.to_string()))?);
        if added == 0 {
            return Err(refuse("it holds no certificate in PEM form".to_owned()));
        }
        if unusable > 0 {
            tracing::warn!(unusable, "THORN_ROOT_CA has certificates that cannot be read as roots");
        }
    }
    let provider = CryptoProvider::get_default().cloned().unwrap_or_else(|| own_provider().into());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::setting("the installed rustls provider", error))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// Ring builds quickly with any C compiler, but has no post-quantum key exchange. An application that
/// wants one installs its own provider.
fn own_provider() -> CryptoProvider {
    #[allow(deprecated)]
    let mut provider = ring::default_provider();
    // rustls would offer P-384 first, which takes ring several times as long as the rest of a handshake.
    provider.kx_groups.sort_by_key(|group| group.name() != NamedGroup::X25519);
    provider
}
