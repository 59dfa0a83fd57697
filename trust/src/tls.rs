//! Builds the rustls configurations for servers and clients. A client accepts a server whose own
//! certificate is configured, or one that a trusted authority has issued for its name. A server
//! lets any client finish the handshake, and what its certificate entitles it to is decided
//! afterwards.

use std::sync::Arc;

use jiff::Timestamp;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::ring::Ticketer;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ClientHello;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CipherSuite, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, NamedGroup,
    RootCertStore, ServerConfig, SignatureScheme,
};
use x509_parser::oid_registry::{OID_EC_P256, OID_NIST_EC_P384, OID_SIG_ED25519};
use x509_parser::prelude::X509Certificate;
use x509_parser::public_key::PublicKey;

use crate::{Certificate, Credential, FileError, Trust};

const HAS_VERSIONS: &str = "ring supports the default versions";
const QUICK_GROUPS: [NamedGroup; 2] = [NamedGroup::X25519, NamedGroup::secp256r1];

#[expect(
    deprecated,
    reason = "ring builds with no more than a C compiler, and is in the tree anyway"
)]
pub fn provider() -> Arc<CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // AES-128 first, since every NOTIFY passes through it and it is the quickest.
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider.kx_groups.sort_by_key(|group| !QUICK_GROUPS.contains(&group.name()));
    Arc::new(provider)
}

/// A server for crowds, who may all connect at once.
///
/// rustls takes P-384 from any client that offers it, which costs ten times as much as X25519 or
/// P-256, and most clients a second round trip. So those who offer one of these get a configuration
/// that has no other.
pub struct CrowdServer {
    quick: Arc<ServerConfig>,
    whole: Arc<ServerConfig>,
}

impl CrowdServer {
    /// `asks_clients` is as for [`server`].
    pub fn new(credential: &Credential, asks_clients: bool) -> Result<Arc<Self>, FileError> {
        let mut quick = Arc::unwrap_or_clone(provider());
        quick.kx_groups.retain(|group| QUICK_GROUPS.contains(&group.name()));
        // A client keeps its own ticket, so any number of them can resume.
        let tickets =
            Ticketer::new().map_err(|error| FileError::new(&credential.key_path, error))?;
        let with = |provider| {
            let mut config = server_with(provider, credential, asks_clients)?;
            (config.ticketer, config.send_tls13_tickets) = (Arc::clone(&tickets), 1);
            Ok::<_, FileError>(Arc::new(config))
        };
        Ok(Arc::new(Self { quick: with(Arc::new(quick))?, whole: with(provider())? }))
    }

    pub fn config_for(&self, hello: &ClientHello) -> Arc<ServerConfig> {
        let mut offered = hello.named_groups().into_iter().flatten();
        Arc::clone(if offered.any(|it| QUICK_GROUPS.contains(it)) {
            &self.quick
        } else {
            &self.whole
        })
    }
}

/// With `asks_clients`, a client may present any certificate whose key it holds. What that
/// certificate entitles it to is decided afterwards, with [`proven`] and [`Trust::accepts`].
pub fn server(credential: &Credential, asks_clients: bool) -> Result<Arc<ServerConfig>, FileError> {
    server_with(provider(), credential, asks_clients).map(Arc::new)
}

fn server_with(
    provider: Arc<CryptoProvider>,
    credential: &Credential,
    asks_clients: bool,
) -> Result<ServerConfig, FileError> {
    let algorithms = provider.signature_verification_algorithms;
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .expect(HAS_VERSIONS);
    let builder = match asks_clients {
        true => builder.with_client_cert_verifier(Arc::new(AnyClient(algorithms))),
        false => builder.with_no_client_auth(),
    };
    let config = builder.with_single_cert(credential.chain.clone(), credential.key.clone_key());
    let mut config = config.map_err(|error| FileError::new(&credential.key_path, error))?;
    config.ignore_client_order = true;
    // Whole records would be copied between nearly the same offsets of two pages, which takes
    // AMD's processors many times longer.
    config.max_fragment_size = Some(16_000);
    Ok(config)
}

/// A client's chain, or nothing if the handshake could not prove that it holds the key.
pub fn proven(chain: &[Certificate]) -> &[Certificate] {
    if chain.first().is_some_and(can_be_checked) { chain } else { &[] }
}

/// Phones come with X.509 version 1 and short keys, and present them to any server that asks.
fn can_be_checked(certificate: &CertificateDer) -> bool {
    let has_known_key = |parsed: X509Certificate| {
        let info = parsed.public_key();
        match info.parsed() {
            Ok(PublicKey::RSA(key)) => {
                let bytes = key.modulus.iter().skip_while(|&&byte| byte == 0).count();
                (2048..=8192).contains(&(8 * bytes))
            }
            Ok(PublicKey::EC(point)) => {
                let curve = info.algorithm.parameters.as_ref().and_then(|it| it.as_oid().ok());
                let is_whole = point.data().first() == Some(&4);
                is_whole && curve.is_some_and(|it| it == OID_EC_P256 || it == OID_NIST_EC_P384)
            }
            _ => info.algorithm.algorithm == OID_SIG_ED25519,
        }
    };
    webpki::EndEntityCert::try_from(certificate).is_ok()
        && crate::certificates::parse(certificate).is_some_and(has_known_key)
}

/// The server must present one of `trust`'s own certificates, or one for its name that they
/// issued. If `trust` is empty, the system's authorities count.
pub fn client(
    trust: &Trust,
    credential: Option<&Credential>,
) -> Result<Arc<ClientConfig>, FileError> {
    let mut roots = RootCertStore::empty();
    let is_authority = |certificate: &_| {
        // Version 1 has no way to say so, and is of no other use here.
        crate::certificates::parse(certificate).is_some_and(|it| it.is_ca() || it.version().0 == 0)
    };
    roots.add_parsable_certificates(match trust.is_empty() {
        true => rustls_native_certs::load_native_certs().certs,
        false => {
            trust.certificates().iter().filter(|&known| is_authority(known)).cloned().collect()
        }
    });
    let verifier = KnownServer {
        pinned: trust.clone(),
        by_name: WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build().ok(),
        algorithms: provider().signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect(HAS_VERSIONS);
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let Some(Credential { chain, key, key_path }) = credential else {
        return Ok(Arc::new(builder.with_no_client_auth()));
    };
    let config = builder.with_client_auth_cert(chain.clone(), key.clone_key());
    config.map(Arc::new).map_err(|error| FileError::new(key_path, error))
}

/// A client's session with the server of this name or address.
pub fn connect(
    config: &Arc<ClientConfig>,
    host: &str,
) -> std::io::Result<rustls::ClientConnection> {
    rustls::ClientConnection::new(Arc::clone(config), server_name(host)?)
        .map_err(std::io::Error::other)
}

/// A host as a URI has it.
pub fn server_name(host: &str) -> std::io::Result<ServerName<'static>> {
    ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(std::io::Error::other)
}

/// The checks, the same on both sides, that the peer holds its certificate's key. Certificates that
/// `$counts` is false for pass unchecked.
macro_rules! handshake_signatures {
    ($algorithms:tt, $counts:expr) => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            match $counts(certificate) {
                true => verify_tls12_signature(message, certificate, signature, &self.$algorithms),
                false => Ok(HandshakeSignatureValid::assertion()),
            }
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            match $counts(certificate) {
                true => verify_tls13_signature(message, certificate, signature, &self.$algorithms),
                false => Ok(HandshakeSignatureValid::assertion()),
            }
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.$algorithms.supported_schemes()
        }
    };
}

#[derive(Debug)]
struct AnyClient(WebPkiSupportedAlgorithms);

impl ClientCertVerifier for AnyClient {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    handshake_signatures!(0, can_be_checked);
}

#[derive(Debug)]
struct KnownServer {
    pinned: Trust,
    /// `None` if there is no authority.
    by_name: Option<Arc<WebPkiServerVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for KnownServer {
    fn verify_server_cert(
        &self,
        subject: &CertificateDer,
        others: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.pinned.certificates().iter().any(|pinned| pinned == subject) {
            let is_current = self.pinned.check(subject, &[], Timestamp::now()).is_ok();
            return is_current
                .then(ServerCertVerified::assertion)
                .ok_or(rustls::CertificateError::Expired.into());
        }
        let by_name = self.by_name.as_ref().ok_or(rustls::CertificateError::UnknownIssuer)?;
        by_name.verify_server_cert(subject, others, name, ocsp, now)
    }

    handshake_signatures!(algorithms, |_| true);
}
