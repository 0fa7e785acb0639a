//! The TLS settings for the broker. Its certificate is always verified.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use crate::config::Tls;

pub fn client_config(tls: &Tls) -> Result<ClientConfig, String> {
    let trusted = match &tls.ca_file {
        Some(path) => certificates("ca_file", path)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(trusted).0 == 0 {
        return Err(
            "no CA certificate was found; install ca-certificates, or set mqtt.ca_file to a PEM file".to_owned()
        );
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is small and cross-compiles easily")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots);
    let Some((chain, key)) = &tls.identity else { return Ok(builder.with_no_client_auth()) };
    // The parser's error may quote the file, so it is left out.
    let private_key = PrivateKeyDer::from_pem_slice(&read("key_file", key)?).map_err(|_| {
        format!("mqtt.key_file {} holds no private key; it must be PEM, without a passphrase", key.display())
    })?;
    builder
        .with_client_auth_cert(certificates("cert_file", chain)?, private_key)
        .map_err(|error| format!("mqtt.key_file does not go with mqtt.cert_file: {error}"))
}

fn read(key: &str, path: &Path) -> Result<Vec<u8>, String> {
    let bytes = crate::config::read_small_file(path).map_err(|error| format!("mqtt.{key} {error}"))?;
    Ok(crate::text::decode(&bytes).into_bytes())
}

fn certificates(key: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(key, path)?).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| format!("mqtt.{key} {} holds no certificate; it must be PEM", path.display()))
}
