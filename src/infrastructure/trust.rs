//! Which servers a TLS client of ours believes.

mod listed;
#[cfg(test)]
mod tests;

use std::{env, fs, io, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rustls::{
    CertificateError::{self, ExpiredContext, NotValidForName, NotValidForNameContext, NotValidYetContext},
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        Resumption, WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use self::listed::Listed;
use super::{clock::SystemClock, shortage, tls};
use crate::{application::ports::Clock, domain::Reach};

/// After a certificate is refused, the system's authorities are read again if they are older than this.
const AUTHORITIES_KEPT: Duration = Duration::from_secs(1);

static SHARED: Mutex<Option<SharedConfigs>> = Mutex::new(None);

/// They differ only in their stores of sessions, so that a rule resumes no session of a rule with another reach.
struct SharedConfigs {
    any: Arc<ClientConfig>,
    public: Arc<ClientConfig>,
    /// By the monotonic clock.
    made_at: Duration,
}

/// Whichever it is, the server must prove that it holds its certificate's key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Check {
    Nothing,
    #[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "only sslmode asks for it"))]
    Authority,
    AuthorityAndName,
}

/// For runners. The system's authorities take milliseconds to read, and sessions are resumed only under one config.
pub fn shared_config(reach: Reach) -> io::Result<Arc<ClientConfig>> {
    let mut shared = SHARED.lock();
    let configs = match &mut *shared {
        Some(configs) => configs,
        none => none.insert(SharedConfigs::new()?),
    };
    Ok(Arc::clone(match reach {
        Reach::Any => &configs.any,
        Reach::Public => &configs.public,
    }))
}

/// Why the server's certificate was refused, if that is what `error` is about.
pub fn refusal(error: &io::Error) -> Option<&CertificateError> {
    match error.get_ref()?.downcast_ref()? {
        Error::InvalidCertificate(cause) => Some(cause),
        _ => None,
    }
}

/// The text of an error in connecting. For a refused certificate it has the cause and the remedy, in which `setting`
/// names where the user lists authorities.
pub fn describe(error: &io::Error, setting: &str) -> String {
    const ISSUE_AGAIN: &str = "issue it again with the extension subjectAltName=DNS:<host>";
    let Some(cause) = refusal(error) else { return error.to_string() };
    let date = |time: &UnixTime| {
        let seconds = time.as_secs().try_into().unwrap_or(i64::MAX);
        jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX)
    };
    match cause {
        ExpiredContext { not_after, .. } => format!(
            "the server's certificate or its authority expired at {}; renew it, or correct this machine's clock",
            date(not_after)
        ),
        NotValidYetContext { not_before, .. } => format!(
            "the server's certificate or its authority is not valid before {}; correct this machine's clock",
            date(not_before)
        ),
        NotValidForName | NotValidForNameContext { .. } => {
            format!("{error}; connect by a name that it has, or {ISSUE_AGAIN}")
        }
        // rustls has no variant of its own for this.
        _ if cause.to_string().contains("UnsupportedCertVersion") => {
            format!("the server's certificate is not of X.509 version 3; {ISSUE_AGAIN}")
        }
        _ => format!("{error}; give its authority, or its self-signed certificate, with {setting}"),
    }
}

/// A handshake under `shared_config` has failed. Its authority may have been installed since that was made.
pub fn note_refusal(error: &io::Error) {
    if refusal(error).is_some() {
        let mut shared = SHARED.lock();
        shared.take_if(|configs| configs.made_at + AUTHORITIES_KEPT < SystemClock.monotonic());
    }
}

/// `authority` is PEM, and replaces the system's authorities.
pub fn client_config(authority: Option<&[u8]>, check: Check) -> Result<ClientConfig, String> {
    let verifier = Arc::new(Verifier::new(authority, check)?);
    let builder =
        ClientConfig::builder_with_provider(Arc::new(tls::provider())).with_safe_default_protocol_versions();
    Ok(builder
        .map_err(|why| why.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth())
}

impl SharedConfigs {
    fn new() -> io::Result<Self> {
        // Authorities that cannot be opened are passed over without a word.
        shortage::probe_descriptors()?;
        let any = client_config(None, Check::AuthorityAndName).map_err(io::Error::other)?;
        let mut public = any.clone();
        public.resumption = Resumption::default();
        Ok(Self { any: Arc::new(any), public: Arc::new(public), made_at: SystemClock.monotonic() })
    }
}

#[derive(Debug)]
struct Verifier {
    listed: Listed,
    /// `None` under `Check::Nothing`.
    usual: Option<Arc<dyn ServerCertVerifier>>,
    check: Check,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn new(authority: Option<&[u8]>, check: Check) -> Result<Self, String> {
        let provider = Arc::new(tls::provider());
        let from_variable =
            || fs::read(env::var_os("SSL_CERT_FILE").filter(|_| check != Check::Nothing)?).ok();
        let pem = authority.map(Vec::from).or_else(from_variable).unwrap_or_default();
        let listed = Listed::from_pem(&pem);
        let usual: Option<Arc<dyn ServerCertVerifier>> = match authority {
            _ if check == Check::Nothing => None,
            None => Some(Arc::new(
                rustls_platform_verifier::Verifier::new(provider.clone()).map_err(|why| why.to_string())?,
            )),
            Some(_) => {
                let built = WebPkiServerVerifier::builder_with_provider(
                    Arc::new(listed.authorities()),
                    provider.clone(),
                )
                .build();
                Some(built.map_err(|_| "holds no certificate in PEM form")?)
            }
        };
        Ok(Self { listed, usual, check, algorithms: provider.signature_verification_algorithms })
    }

    /// For a certificate that the usual parser refuses, such as one of version 1. Whether it is believed has been
    /// decided already, and the parser for authorities still finds its key.
    fn verify_by_key(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Option<HandshakeSignatureValid> {
        const SEQUENCE: u8 = 0x30;
        let mut store = RootCertStore::empty();
        store.add(certificate.clone()).ok()?;
        let key = &*store.roots[0].subject_public_key_info;
        // The parser has taken its DER head off.
        let head = match u16::try_from(key.len()).ok()?.to_be_bytes() {
            [0, short @ ..0x80] => vec![SEQUENCE, short],
            [0, low] => vec![SEQUENCE, 0x81, low],
            [high, low] => vec![SEQUENCE, 0x82, high, low],
        };
        let key = [&head, key].concat().into();
        crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms).ok()
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(usual) = &self.usual else { return Ok(ServerCertVerified::assertion()) };
        let checks_name = self.check == Check::AuthorityAndName;
        // `openssl req -x509` makes an authority's certificate, which the usual rules refuse from a server. So one that is
        // itself listed needs no signature.
        if let Some(dates) = self.listed.dates_of(certificate) {
            dates.check(now)?;
            if checks_name {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
            }
            return Ok(ServerCertVerified::assertion());
        }
        match usual.verify_server_cert(certificate, chain, name, ocsp, now) {
            // The name is looked at last, so the chain has held.
            Err(Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }))
                if !checks_name => {}
            Err(error) => return Err(error),
            Ok(_) => {}
        }
        self.listed.check_authority_dates(certificate, chain, now, &self.algorithms)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
            .or_else(|error| self.verify_by_key(message, certificate, signature).ok_or(error))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
            .or_else(|error| self.verify_by_key(message, certificate, signature).ok_or(error))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
