//! Why TLS failed, and the way out.

use std::io;

use rustls::{AlertDescription, CertificateError, Error};

const PIN: &str = "put the broker's own certificate in mqtt.ca_file";

/// The broker's certificate names itself as its issuer, and is not in `ca_file`.
#[derive(Debug, thiserror::Error)]
#[error("self-signed")]
pub struct SelfSigned;

/// Returns `None` if the error is not one of TLS.
pub fn explain(error: &io::Error) -> Option<String> {
    Some(match error.get_ref()?.downcast_ref::<Error>()? {
        Error::InvalidCertificate(problem) => format!("the broker's certificate {}", certificate_problem(problem)),
        Error::AlertReceived(AlertDescription::NoApplicationProtocol) => {
            "the broker does not take this ALPN name; check mqtt.alpn".to_owned()
        }
        Error::AlertReceived(AlertDescription::ProtocolVersion) | Error::PeerIncompatible(_) => {
            "the broker has no TLS version or cipher in common with us; it needs TLS 1.2 with ECDHE, or TLS 1.3"
                .to_owned()
        }
        Error::AlertReceived(rustls::AlertDescription::HandshakeFailure) => {
            "the broker refused the TLS handshake. It may want a client certificate (mqtt.cert_file), or its own key may be of \
             a kind that is not supported; use RSA, P-256, P-384 or Ed25519".to_owned()
        }
        // Under TLS 1.3, the broker's refusal of our certificate only comes after the handshake.
        Error::AlertReceived(alert) => {
            format!("the broker refused the TLS connection ({alert:?}); check the client certificate, mqtt.cert_file")
        }
        Error::InvalidMessage(_) => {
            "the broker does not speak TLS on this port; check the port, or use mqtt://".to_owned()
        }
        other => format!("TLS failed: {other}"),
    })
}

fn certificate_problem(problem: &CertificateError) -> String {
    let inner = if let CertificateError::Other(other) = problem {
        Some(&other.0)
    } else {
        None
    };
    match (problem, inner.and_then(|inner| inner.downcast_ref::<webpki::Error>())) {
        _ if inner.is_some_and(|inner| inner.is::<SelfSigned>()) => {
            format!("is self-signed, or has the same subject as its CA; to trust it, {PIN}")
        }
        (CertificateError::NotValidForNameContext { presented, .. }, _) if presented.is_empty() => {
            format!("has no subjectAltName, and its common name does not count; issue it again with one, or {PIN}")
        }
        (_, Some(webpki::Error::UnsupportedCertVersion)) => format!(
            "is of X.509 version 1, so it has no subjectAltName; issue it again with a subjectAltName, or {PIN}"
        ),
        (CertificateError::NotValidForNameContext { expected, presented }, _) => format!(
            "is not valid for name {:?}, only for {}; use one of those in mqtt.url, or {PIN}",
            expected.to_str(),
            presented.join(", ")
        ),
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => {
            format!("is marked as a CA's; issue it again with CA:FALSE, or {PIN}")
        }
        (CertificateError::UnknownIssuer, _) => {
            "is signed by a CA that is not trusted (UnknownIssuer); put that CA's certificate in mqtt.ca_file"
                .to_owned()
        }
        (CertificateError::Expired | CertificateError::ExpiredContext { .. }, _) => {
            "has expired; renew it, or set this computer's clock".to_owned()
        }
        (CertificateError::NotValidYet | CertificateError::NotValidYetContext { .. }, _) => {
            "is not valid yet; set this computer's clock".to_owned()
        }
        (CertificateError::BadSignature, _) => {
            "has a signature that does not hold; check that mqtt.ca_file is the CA that issued it".to_owned()
        }
        (CertificateError::UnsupportedSignatureAlgorithmContext { .. }, _) => {
            format!("is signed with a weak or unknown algorithm, such as SHA-1; issue it again with SHA-256, or {PIN}")
        }
        (other, _) => format!("is refused: {other}; issue it again, or {PIN}"),
    }
}
