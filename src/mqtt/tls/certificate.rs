//! The little that we need from an X.509 certificate of any version. rustls reads only version 3,
//! and `openssl x509 -req` makes version 1 unless it is given extensions.

use der::asn1::AnyRef;
use der::{Decode, Reader, SliceReader};

pub struct Certificate<'a> {
    /// The whole SubjectPublicKeyInfo, in DER.
    pub public_key: &'a [u8],
    pub is_self_issued: bool,
}

pub fn parse(der: &[u8]) -> Option<Certificate<'_>> {
    let mut parts = SliceReader::new(AnyRef::from_der(der).ok()?.value()).ok()?;
    let mut fields = SliceReader::new(AnyRef::decode(&mut parts).ok()?.value()).ok()?;
    // Version 1 has no version field.
    if fields.peek_tag().ok()?.is_context_specific() {
        fields.tlv_bytes().ok()?;
    }
    let [_serial, _algorithm, issuer, _validity, subject, public_key] =
        [(); 6].map(|()| fields.tlv_bytes().ok());
    Some(Certificate {
        public_key: public_key?,
        is_self_issued: issuer? == subject?,
    })
}
