//! A throwaway authority, and a server certificate from it for `localhost` and `127.0.0.1`.

use std::process::Command;

use tempfile::TempDir;

use super::temp_dir;

/// PEM files, which go when this is dropped.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let dir = temp_dir();
        let authority = "-subj /CN=test-authority -keyout authority.key -out authority.pem";
        let server = "-subj /CN=localhost -keyout server.key -out server.pem \
            -CA authority.pem -CAkey authority.key -addext basicConstraints=CA:FALSE \
            -addext subjectAltName=DNS:localhost,IP:127.0.0.1";
        for options in [authority, server] {
            let output = Command::new("openssl")
                .args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split(' '))
                .args(options.split_whitespace())
                .current_dir(&dir)
                .output()
                .expect("openssl is installed");
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        }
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

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }
}
