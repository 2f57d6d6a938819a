//! The certificates that the user has listed in a file, and their dates. rustls does not look at the dates of a
//! certificate that it is told to trust.

use rustls::{
    CertificateError, Error, RootCertStore,
    client::verify_server_cert_signed_by_trust_anchor,
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{CertificateDer, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use x509_cert::{
    der::{Decode, asn1::AnyRef},
    time::Validity,
};

/// From `SSL_CERT_FILE`, `--ca` or `sslrootcert`.
#[derive(Debug)]
pub struct Listed(Vec<(CertificateDer<'static>, Dates)>);

/// When a certificate is valid. `None` if that cannot be read, and it then never is.
#[derive(Clone, Copy, Debug)]
pub struct Dates(Option<Validity>);

impl Listed {
    pub fn from_pem(pem: &[u8]) -> Self {
        let with_dates = |certificate: CertificateDer<'static>| {
            let dates = Dates(validity(&certificate));
            (certificate, dates)
        };
        Self(CertificateDer::pem_slice_iter(pem).flatten().map(with_dates).collect())
    }

    pub fn authorities(&self) -> RootCertStore {
        self.authorities_where(|_| true)
    }

    /// `None` if exactly this certificate is not listed.
    pub fn dates_of(&self, certificate: &CertificateDer<'_>) -> Option<Dates> {
        self.0.iter().find(|(listed, _)| listed == certificate).map(|(_, dates)| *dates)
    }

    /// Refuses a server's certificate that is signed by a listed authority which is out of date, and by none that is in
    /// date. A file may well hold both an authority and its renewal.
    pub fn check_authority_dates(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> Result<(), Error> {
        let certificate = ParsedCertificate::try_from(certificate)?;
        let is_signed_by = |authorities: &RootCertStore| {
            verify_server_cert_signed_by_trust_anchor(&certificate, authorities, chain, now, algorithms.all)
                .is_ok()
        };
        for (authority, dates) in &self.0 {
            let Err(out_of_date) = dates.check(now) else { continue };
            let mut alone = RootCertStore::empty();
            alone.add_parsable_certificates([authority.clone()]);
            if is_signed_by(&alone)
                && !is_signed_by(&self.authorities_where(|dates| dates.check(now).is_ok()))
            {
                return Err(out_of_date.into());
            }
        }
        Ok(())
    }

    fn authorities_where(&self, is_wanted: impl Fn(Dates) -> bool) -> RootCertStore {
        let wanted = self.0.iter().filter(|(_, dates)| is_wanted(*dates));
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(wanted.map(|(certificate, _)| certificate.clone()));
        store
    }
}

impl Dates {
    pub fn check(self, now: UnixTime) -> Result<(), CertificateError> {
        let validity = self.0.ok_or(CertificateError::BadEncoding)?;
        let not_before = UnixTime::since_unix_epoch(validity.not_before.to_unix_duration());
        let not_after = UnixTime::since_unix_epoch(validity.not_after.to_unix_duration());
        if now > not_after {
            return Err(CertificateError::ExpiredContext { time: now, not_after });
        }
        if now < not_before {
            return Err(CertificateError::NotValidYetContext { time: now, not_before });
        }
        Ok(())
    }
}

/// Only this one field is decoded, since the file may be a bundle of hundreds, some with flaws that do not matter here.
/// It is in the certificate's first part, and no other field there is a pair of times.
fn validity(certificate: &[u8]) -> Option<Validity> {
    let parts = Vec::<AnyRef<'_>>::from_der(certificate).ok()?;
    let fields: Vec<AnyRef<'_>> = parts.first()?.decode_as().ok()?;
    fields.into_iter().find_map(|field| field.decode_as().ok())
}
