//! A throwaway authority, and a server certificate from it for `localhost` and `127.0.0.1`.

use std::{process::Command, sync::Arc};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tempfile::TempDir;

use super::{now_ns, temp_dir, wait_until};

/// PEM files, which go when this is dropped.
pub struct Certificates(TempDir);

/// A certificate and its key, as `openssl req -x509 -newkey <key>` makes them.
pub fn self_signed(key: &[&str]) -> (String, String) {
    let dir = temp_dir();
    let options = "-nodes -days 2 -keyout key.pem -out cert.pem -subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1";
    request(&dir, &format!("{} {options}", key.join(" ")));
    let read = |name| std::fs::read_to_string(dir.path().join(name)).unwrap();
    (read("cert.pem"), read("key.pem"))
}

fn request(dir: &TempDir, options: &str) {
    let mut openssl = Command::new("openssl");
    openssl.args(["req", "-x509", "-newkey"]).args(options.split_whitespace()).current_dir(dir);
    let output = openssl.output().expect("openssl is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

impl Certificates {
    pub fn new() -> Self {
        let dir = temp_dir();
        let authority = "-subj /CN=test-authority -keyout authority.key -out authority.pem";
        let server = "-subj /CN=localhost -keyout server.key -out server.pem \
            -CA authority.pem -CAkey authority.key -addext basicConstraints=CA:FALSE \
            -addext subjectAltName=DNS:localhost,IP:127.0.0.1";
        for options in [authority, server] {
            request(&dir, &format!("ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 {options}"));
        }
        Self(dir)
    }

    /// A self-signed certificate for `localhost` alone, which is its own authority. It ends `days` from now; with 0, it
    /// has expired when this returns.
    pub fn self_signed(days: u32) -> Self {
        let dir = temp_dir();
        let options =
            "-keyout server.key -out new.pem -subj /CN=localhost -addext subjectAltName=DNS:localhost";
        request(&dir, &format!("ec -pkeyopt ec_paramgen_curve:P-256 -nodes {options}"));
        // `openssl req` does not take 0 days.
        let arguments = format!("x509 -in new.pem -signkey server.key -days {days} -out server.pem");
        let output = Command::new("openssl").args(arguments.split(' ')).current_dir(&dir).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        std::fs::copy(dir.path().join("server.pem"), dir.path().join("authority.pem")).unwrap();
        let made_s = now_ns() / 1_000_000_000;
        wait_until("the certificate's end", || days > 0 || now_ns() / 1_000_000_000 > made_s);
        Self(dir)
    }

    /// What a client must trust, as in `SSL_CERT_FILE`.
    pub fn authority(&self) -> String {
        self.path("authority.pem")
    }

    pub fn certificate(&self) -> String {
        self.path("server.pem")
    }

    pub fn key(&self) -> String {
        self.path("server.key")
    }

    pub fn server_config(&self) -> Arc<ServerConfig> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let chain = vec![CertificateDer::from_pem_file(self.certificate()).unwrap()];
        let key = PrivateKeyDer::from_pem_file(self.key()).unwrap();
        Arc::new(builder.with_no_client_auth().with_single_cert(chain, key).unwrap())
    }

    pub fn client_config(&self) -> Arc<ClientConfig> {
        let builder =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.authority()).unwrap()).unwrap();
        Arc::new(builder.with_root_certificates(roots).with_no_client_auth())
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }
}

#[allow(deprecated, reason = "the daemon uses ring too")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
