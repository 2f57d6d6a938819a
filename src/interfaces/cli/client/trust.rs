//! Which servers a client command believes.

use std::{path::Path, sync::Arc};

use rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
};
use rustls_platform_verifier::ConfigVerifierExt;

use crate::{infrastructure::tls, interfaces::text_file};

pub fn client_config(authority: Option<&Path>) -> Result<ClientConfig, String> {
    tls::install_provider();
    let Some(path) = authority else {
        return ClientConfig::with_platform_verifier()
            .map_err(|error| format!("cannot use TLS: {error}; give --ca"));
    };
    let unusable = |why: &dyn std::fmt::Display| format!("--ca {}: {why}", path.display());
    let text = text_file::read(path).map_err(|error| unusable(&error))?;
    let known: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes()).flatten().collect();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(known.clone());
    let usual =
        WebPkiServerVerifier::builder_with_provider(Arc::new(roots), Arc::new(tls::provider())).build();
    let usual = usual.map_err(|_| unusable(&"holds no certificate in PEM form"))?;
    let verifier = Arc::new(KnownOrSigned { known, usual });
    let builder =
        ClientConfig::builder_with_provider(Arc::new(tls::provider())).with_safe_default_protocol_versions();
    Ok(builder
        .map_err(|error| unusable(&error))?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth())
}

/// `openssl req -x509` makes an authority's certificate, which the usual rules refuse from a server.
/// The server must still prove that it holds the key.
#[derive(Debug)]
struct KnownOrSigned {
    known: Vec<CertificateDer<'static>>,
    usual: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for KnownOrSigned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.known.iter().any(|known| known == certificate) {
            return Ok(ServerCertVerified::assertion());
        }
        self.usual.verify_server_cert(certificate, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
