//! A certificate authority for one test.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use tempfile::NamedTempFile;
use tokio_rustls::TlsAcceptor;

/// Two PEM files: the root, and the certificate and key of a server on this machine.
pub struct Authority {
    pub root: NamedTempFile,
    pub identity: NamedTempFile,
}

impl Authority {
    pub fn new() -> Self {
        let mut root = CertificateParams::default();
        root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        root.distinguished_name.push(DnType::CommonName, "Test root");
        let (root, key) = (
            CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap(),
            KeyPair::generate().unwrap(),
        );
        let certificate = CertificateParams::new(["127.0.0.1".to_owned()])
            .unwrap()
            .signed_by(&key, &root)
            .unwrap();
        let [root, identity] = [root.pem(), certificate.pem() + &key.serialize_pem()].map(|pem| {
            let file = NamedTempFile::new().unwrap();
            std::fs::write(&file, pem).unwrap();
            file
        });
        Self { root, identity }
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        let (certificate, key) = (
            PemObject::from_pem_file(&self.identity).unwrap(),
            PemObject::from_pem_file(&self.identity).unwrap(),
        );
        let builder = rustls::ServerConfig::builder_with_provider(provider().into())
            .with_safe_default_protocol_versions();
        Arc::new(
            builder
                .unwrap()
                .with_no_client_auth()
                .with_single_cert(vec![certificate], key)
                .unwrap(),
        )
        .into()
    }
}

#[allow(deprecated)]
pub fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
