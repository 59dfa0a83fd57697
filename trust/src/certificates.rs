//! Reads certificates and private keys from files, and decides whether a certificate is trusted.
//! One is trusted if it is configured itself, or if it chains to a configured authority, and only
//! while it is valid. Revocation is not checked.

use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use webpki::{EndEntityCert, ExtendedKeyUsageValidator, KeyPurposeIdIter};
use x509_parser::prelude::{FromDer, X509Certificate};

pub type Certificate = CertificateDer<'static>;

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", .path.display())]
pub struct FileError {
    path: PathBuf,
    cause: String,
}

impl FileError {
    pub(crate) fn new(path: &Path, cause: impl ToString) -> Self {
        Self { path: path.to_owned(), cause: cause.to_string() }
    }
}

pub(crate) fn parse<'c>(certificate: &'c CertificateDer) -> Option<X509Certificate<'c>> {
    X509Certificate::from_der(certificate).ok().map(|(_, parsed)| parsed)
}

/// All the certificates of a PEM file, or the one of a DER file.
pub(crate) fn read_certificates(path: &Path) -> Result<Vec<Certificate>, FileError> {
    let bytes = std::fs::read(path).map_err(|error| FileError::new(path, error))?;
    let text = capcast_protocol::text::decode_file(&bytes).0;
    let mut found: Vec<_> = Certificate::pem_slice_iter(text.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|error| FileError::new(path, error))?;
    if found.is_empty() {
        found.push(bytes.into());
    }
    let is_sound = found.iter().all(|certificate| parse(certificate).is_some());
    if is_sound {
        Ok(found)
    } else {
        Err(FileError::new(path, "this is not an X.509 certificate in PEM or DER"))
    }
}

/// Our own certificate, any intermediate ones after it, and its private key.
pub struct Credential {
    pub(crate) chain: Vec<Certificate>,
    pub(crate) key: PrivateKeyDer<'static>,
    pub(crate) key_path: PathBuf,
}

impl Credential {
    pub fn load(certificate: &Path, key: &Path) -> Result<Self, FileError> {
        let unusable = |error| {
            FileError::new(key, format!("no unencrypted private key in PEM could be read: {error}"))
        };
        Ok(Self {
            chain: read_certificates(certificate)?,
            key: PrivateKeyDer::from_pem_file(key).map_err(unusable)?,
            key_path: key.to_owned(),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Untrusted {
    #[error("the certificate is not one of those configured, nor issued by one")]
    Unknown,
    #[error(
        "the certificate is an authority's, or has a critical extension that is not supported, so it counts only if it is configured itself"
    )]
    Unsupported,
    #[error("the certificate has expired or is not valid yet")]
    OutOfDate,
}

impl Untrusted {
    fn of(error: webpki::Error) -> Self {
        use webpki::Error::*;
        match error {
            CertExpired { .. } | CertNotValidYet { .. } => Self::OutOfDate,
            UnsupportedCriticalExtension | CaUsedAsEndEntity => Self::Unsupported,
            _ => Self::Unknown,
        }
    }
}

/// Certificates that are trusted themselves and, where they are a CA's, for all that they issue.
#[derive(Clone, Debug, Default)]
pub struct Trust(Vec<Certificate>);

impl Trust {
    pub fn load(paths: impl IntoIterator<Item: AsRef<Path>>) -> Result<Self, FileError> {
        let files = paths.into_iter().map(|path| read_certificates(path.as_ref()));
        Ok(Self(files.collect::<Result<Vec<_>, _>>()?.concat()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn certificates(&self) -> &[Certificate] {
        &self.0
    }

    /// `others` may hold the intermediate certificates that lead to `subject`.
    pub fn check(
        &self,
        subject: &CertificateDer,
        others: &[CertificateDer],
        now: Timestamp,
    ) -> Result<(), Untrusted> {
        let is_current = |certificate: &X509Certificate| {
            let validity = certificate.validity();
            (validity.not_before.timestamp()..=validity.not_after.timestamp())
                .contains(&now.as_second())
        };
        if self.0.iter().any(|pinned| pinned == subject) {
            return parse(subject).filter(is_current).map(drop).ok_or(Untrusted::OutOfDate);
        }
        // A pinned certificate that is no CA's must not be able to vouch for others.
        let is_authority = |known: &&Certificate| {
            parse(known).is_some_and(|known| known.is_ca() && is_current(&known))
        };
        let anchors: Vec<_> = self
            .0
            .iter()
            .filter(is_authority)
            .flat_map(|known| webpki::anchor_from_trusted_cert(known))
            .collect();
        let time = UnixTime::since_unix_epoch(Duration::from_secs(now.as_second().unsigned_abs()));
        let subject = EndEntityCert::try_from(subject).map_err(Untrusted::of)?;
        let path = subject.verify_for_usage(
            webpki::ALL_VERIFICATION_ALGS,
            &anchors,
            others,
            time,
            AnyPurpose,
            None,
            None,
        );
        path.map(drop).map_err(Untrusted::of)
    }

    /// The same for a chain as TLS presents it, with its subject first.
    pub fn accepts(&self, chain: &[Certificate], now: Timestamp) -> bool {
        !self.is_empty()
            && chain
                .split_first()
                .is_some_and(|(subject, others)| self.check(subject, others, now).is_ok())
    }
}

/// No extended key usage is defined for signing alerts.
struct AnyPurpose;

impl ExtendedKeyUsageValidator for AnyPurpose {
    fn validate(&self, _: KeyPurposeIdIter) -> Result<(), webpki::Error> {
        Ok(())
    }
}
