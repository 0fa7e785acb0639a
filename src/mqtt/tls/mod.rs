//! The TLS settings for the broker. Its certificate is always verified.

mod advice;
mod certificate;
mod verifier;

use std::path::Path;
use std::sync::Arc;

pub use advice::explain;
use rustls::ClientConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use self::verifier::Verifier;
use crate::config::Tls;

/// The error is a sentence for the user.
pub fn client_config(tls: &Tls) -> Result<ClientConfig, String> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but is small and cross-compiles easily"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = match &tls.ca_file {
        Some(path) => Verifier::of_file(certificates("ca_file", path)?, &provider),
        None => Verifier::of_system(&provider)
            .ok_or("no CA certificate was found; install ca-certificates, or set mqtt.ca_file to a PEM file")?,
    };
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match &tls.identity {
        Some((chain, key)) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(
            identity(chain, key, &provider)?,
        ))),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = tls
        .alpn
        .iter()
        .map(|name| name.clone().into_bytes())
        .collect();
    Ok(config)
}

/// rustls would compare the key with the certificate itself, but it cannot read one of version 1.
fn identity(
    chain_path: &Path,
    key_path: &Path,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, String> {
    let (chain, pem, key_name) = (
        certificates("cert_file", chain_path)?,
        read("key_file", key_path)?,
        key_path.display(),
    );
    // The parser's error may quote the file, so it is left out.
    let key = PrivateKeyDer::from_pem_slice(&pem).map_err(|_| {
        if String::from_utf8_lossy(&pem).contains("ENCRYPTED") {
            format!(
                "mqtt.key_file {key_name} has a passphrase; remove it with `openssl pkey -in {key_name} -out plain.key`"
            )
        } else {
            format!("mqtt.key_file {key_name} holds no private key; it must be PEM")
        }
    })?;
    let key = provider.key_provider.load_private_key(key).map_err(|_| {
        format!("mqtt.key_file {key_name} has a kind of key that is not supported; use RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")
    })?;
    let Some(certified) = chain.first().and_then(|first| certificate::parse(first)) else {
        return Err(format!(
            "mqtt.cert_file {} holds a damaged certificate",
            chain_path.display()
        ));
    };
    if key
        .public_key()
        .is_some_and(|own| *own != *certified.public_key)
    {
        return Err(
            "mqtt.key_file does not go with the first certificate in mqtt.cert_file".to_owned(),
        );
    }
    Ok(CertifiedKey::new(chain, key))
}

fn read(key: &str, path: &Path) -> Result<Vec<u8>, String> {
    let bytes =
        crate::config::read_small_file(path).map_err(|error| format!("mqtt.{key} {error}"))?;
    Ok(crate::text::decode(&bytes).into_bytes())
}

fn certificates(key: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(key, path)?).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| {
        format!(
            "mqtt.{key} {} holds no certificate; it must be PEM",
            path.display()
        )
    })
}
