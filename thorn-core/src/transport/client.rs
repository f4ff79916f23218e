//! HTTP clients that dial only what the address guard lets through.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Client, Proxy, redirect};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::error::{Error, Result};
use crate::subscription::guard::{Access, Guard};
use crate::subscription::secret::Secret;

/// How the HTTP clients connect.
#[derive(Clone)]
pub(crate) struct ClientOptions {
    pub proxy: Option<Secret>,
    /// A PEM file of root certificates to trust besides the system's.
    pub root_ca: Option<PathBuf>,
    /// The most connections to one host that are kept open between requests.
    pub max_idle_per_host: usize,
}

/// Whether a client keeps its connections.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Connections {
    Reused,
    Fresh,
}

/// One client for each kind of access, so that an owner's request never rides on a connection
/// that only the operator could have opened.
pub(super) struct Clients {
    options: ClientOptions,
    guard: Arc<Guard>,
    tls: ClientConfig,
    built: Mutex<HashMap<(Access, Connections), Client>>,
}

impl Clients {
    pub fn new(options: ClientOptions, guard: Arc<Guard>) -> Result<Self> {
        Ok(Self { tls: tls_config(&options)?, options, guard, built: Mutex::default() })
    }

    pub fn get(&self, access: Access, connections: Connections) -> reqwest::Result<Client> {
        let mut built = self.built.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(client) = built.get(&(access, connections)) {
            return Ok(client.clone());
        }
        let idle = match connections {
            Connections::Reused => self.options.max_idle_per_host,
            Connections::Fresh => 0,
        };
        let builder = Client::builder()
            .tls_backend_preconfigured(self.tls.clone())
            .redirect(redirect::Policy::none())
            .retry(reqwest::retry::never())
            .pool_max_idle_per_host(idle)
            .pool_idle_timeout(Duration::from_secs(30))
            .no_proxy();
        // With a proxy, the only name that this client resolves is the proxy's own.
        let builder = match &self.options.proxy {
            Some(proxy) => {
                builder.proxy(Proxy::all(proxy.expose()).map_err(reqwest::Error::without_url)?)
            }
            None => builder.dns_resolver(GuardedResolver { guard: self.guard.clone(), access }),
        };
        let client = builder.build()?;
        built.insert((access, connections), client.clone());
        Ok(client)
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
        let (added, _) = roots
            .add_parsable_certificates(certificates.map_err(|error| refuse(error.to_string()))?);
        if added == 0 {
            return Err(refuse("it holds no certificate in PEM form".to_owned()));
        }
    }
    // Ring builds quickly with any C compiler, but has no post-quantum key exchange. An application
    // that wants one installs its own provider.
    #[allow(deprecated)]
    let provider =
        CryptoProvider::get_default().cloned().unwrap_or_else(|| ring::default_provider().into());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::setting("the installed rustls provider", error))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// Resolves names for the HTTP client, and gives it only the addresses that the guard allows.
pub(super) struct GuardedResolver {
    pub guard: Arc<Guard>,
    pub access: Access,
}

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.guard.clone();
        let access = self.access;
        Box::pin(async move {
            let allowed =
                tokio::task::spawn_blocking(move || guard.resolve(name.as_str(), access)).await??;
            Ok(Box::new(allowed.into_iter().map(|address| SocketAddr::new(address, 0))) as Addrs)
        })
    }
}
