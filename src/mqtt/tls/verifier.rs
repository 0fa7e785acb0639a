//! Verifies the broker: by a CA as usual, or by its very certificate.
//!
//! If `ca_file` holds exactly the certificate that the broker shows, the user has named that
//! broker. Its version, names and dates then do not matter. The broker must still sign the
//! handshake with that certificate's key.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
};
use webpki::RawPublicKeyEntity;

use super::advice::SelfSigned;
use super::certificate;

#[derive(Debug)]
pub struct Verifier {
    pinned: Vec<CertificateDer<'static>>,
    /// `None` if no certificate can serve as a CA.
    by_ca: Option<Arc<WebPkiServerVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn of_file(
        certificates: Vec<CertificateDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        let by_ca =
            WebPkiServerVerifier::builder_with_provider(Arc::new(roots), Arc::clone(provider))
                .build()
                .ok();
        Self {
            pinned: certificates,
            by_ca,
            algorithms: provider.signature_verification_algorithms,
        }
    }

    /// Returns `None` if the system has no CA certificates.
    pub fn of_system(provider: &Arc<CryptoProvider>) -> Option<Self> {
        let verifier = Self::of_file(rustls_native_certs::load_native_certs().certs, provider);
        verifier.by_ca.is_some().then(|| Self {
            pinned: Vec::new(),
            ..verifier
        })
    }
}

fn public_key<'a>(
    certificate: &'a CertificateDer<'_>,
) -> Result<SubjectPublicKeyInfoDer<'a>, Error> {
    Ok(certificate::parse(certificate)
        .ok_or(CertificateError::BadEncoding)?
        .public_key
        .into())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.pinned.contains(own) {
            return Ok(ServerCertVerified::assertion());
        }
        let by_ca = self
            .by_ca
            .as_ref()
            .ok_or(CertificateError::UnknownIssuer)
            .map_err(Error::from);
        by_ca
            .and_then(|by_ca| by_ca.verify_server_cert(own, intermediates, name, ocsp, now))
            .map_err(|error| {
                let is_self_issued = certificate::parse(own).is_some_and(|own| own.is_self_issued);
                if is_self_issued {
                    CertificateError::Other(OtherError(Arc::new(SelfSigned))).into()
                } else {
                    error
                }
            })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(certificate)?;
        let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        // In TLS 1.2 a scheme does not name the curve, so it may stand for several algorithms.
        let of_scheme = self
            .algorithms
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        let is_valid = algorithms.any(|&algorithm| {
            key.verify_signature(algorithm, message, signed.signature())
                .is_ok()
        });
        is_valid
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(
            message,
            &public_key(certificate)?,
            signed,
            &self.algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
