//! What needs another time than now. Real handshakes are in the end-to-end tests.

use std::process::Command;

use rustls::pki_types::pem::PemObject;
use tempfile::TempDir;

use super::*;

/// `short` and `renewed` are the same authority, for 2 and for 20 days. It has signed `server`, for 10 days. `old` is
/// self-signed, and of version 1.
const MAKE: &str = "
    openssl ecparam -name prime256v1 -genkey -out key
    openssl req -x509 -key key -subj /CN=authority -days 2 -out short
    openssl req -x509 -key key -subj /CN=authority -days 20 -out renewed
    openssl req -x509 -key key -subj /CN=localhost -days 10 -out server -CA short -CAkey key \
        -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost
    openssl req -new -key key -subj /CN=localhost | openssl x509 -req -signkey key -days 2 -out old";

fn certificates() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    let output = Command::new("sh").args(["-ec", MAKE]).current_dir(&dir).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    dir
}

/// What a client that trusts the files `listed` says, `days` from now, when `localhost` shows the file `shown`.
fn verify(dir: &TempDir, listed: &[&str], shown: &str, check: Check, days: i64) -> Result<(), String> {
    let pem: Vec<u8> = listed.iter().flat_map(|name| fs::read(dir.path().join(name)).unwrap()).collect();
    let shown = CertificateDer::from_pem_file(dir.path().join(shown)).unwrap();
    let seconds = UnixTime::now().as_secs().saturating_add_signed(days * 86_400);
    let now = UnixTime::since_unix_epoch(Duration::from_secs(seconds));
    let verifier = Verifier::new(Some(&pem), check).unwrap();
    let verdict = verifier.verify_server_cert(&shown, &[], &"localhost".try_into().unwrap(), &[], now);
    verdict.map(drop).map_err(|error| describe(&io::Error::other(error), "--ca"))
}

#[test]
fn an_authority_signs_only_while_it_or_its_renewal_is_in_date() {
    let dir = certificates();
    for check in [Check::Authority, Check::AuthorityAndName] {
        assert_eq!(verify(&dir, &["short"], "server", check, 1), Ok(()));
        assert!(verify(&dir, &["short"], "server", check, 3).unwrap_err().contains("expired at"));
        assert_eq!(verify(&dir, &["short", "renewed"], "server", check, 3), Ok(()));
        assert!(verify(&dir, &["renewed"], "server", check, 11).unwrap_err().contains("expired at"));
        assert!(verify(&dir, &["old"], "server", check, 1).unwrap_err().ends_with("with --ca"));
    }
}

#[test]
fn a_listed_certificate_needs_no_authority_but_must_be_in_date() {
    let dir = certificates();
    for (name, check) in [("server", Check::AuthorityAndName), ("old", Check::Authority)] {
        assert_eq!(verify(&dir, &[name], name, check, 1), Ok(()));
        assert!(verify(&dir, &[name], name, check, 11).unwrap_err().contains("expired at"));
        assert!(verify(&dir, &[name], name, check, -1).unwrap_err().contains("not valid before"));
    }
    assert!(
        verify(&dir, &["old"], "old", Check::AuthorityAndName, 1).unwrap_err().contains("subjectAltName")
    );
}
