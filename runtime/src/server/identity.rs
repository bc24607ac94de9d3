//! A peer's keys, and the certificates that follow from them.
//!
//! Every peer derives the same certificate authority from the network's secret, and uses it to
//! certify its own key. So a handshake proves both "of this network" and "this very peer".

use momonga_base::PeerId;
use momonga_model::hash::digest;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PKCS_ED25519};
use ring::hmac;
use rustls::{
    pki_types::{CertificateDer, PrivatePkcs8KeyDer},
    server::ParsedCertificate,
};
use serde::{Deserialize, Serialize};

use crate::net::{error::PeerError, random};

/// The name in every peer's certificate. Peers are told apart by their keys.
pub(super) const CERTIFIED_NAME: &str = "peer.momonga.invalid";
/// What precedes an Ed25519 seed in PKCS #8 (RFC 8410).
const PKCS8_PREFIX: [u8; 16] =
    [0x30, 0x2e, 0x02, 0x01, 0x00, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x04, 0x22, 0x04, 0x20];

pub(crate) type Secret = [u8; 32];

#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    pub secret: Secret,
    key_seed: [u8; 32],
}

pub(super) struct Certificates {
    pub authority: CertificateDer<'static>,
    pub own: CertificateDer<'static>,
    pub key: PrivatePkcs8KeyDer<'static>,
}

pub(super) fn peer_id(certificate: &CertificateDer) -> Result<PeerId, rustls::Error> {
    let key = ParsedCertificate::try_from(certificate)?.subject_public_key_info();
    Ok(PeerId(digest(&[&key]) as u64))
}

/// The secret of a new network. Its last bytes are a checksum of the others, which those of release 0.1.0 are not.
/// So every peer knows how its network was founded, and nothing more need be stored or sent for that.
pub(super) fn new_secret() -> Result<Secret, PeerError> {
    random::bytes().map(with_checksum)
}

pub(super) fn is_from_first_release(secret: &Secret) -> bool {
    with_checksum(*secret) != *secret
}

fn with_checksum(mut secret: Secret) -> Secret {
    let (random, checksum) = secret.split_at_mut(28);
    checksum.copy_from_slice(&crc32fast::hash(random).to_le_bytes());
    secret
}

fn ed25519(seed: &[u8]) -> PrivatePkcs8KeyDer<'static> {
    [&PKCS8_PREFIX, seed].concat().into()
}

impl Identity {
    /// A new peer of the network with this secret.
    pub fn new(secret: Secret) -> Result<Self, PeerError> {
        Ok(Self { secret, key_seed: random::bytes()? })
    }

    pub fn certify(&self) -> Result<Certificates, rcgen::Error> {
        let seed =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.secret), b"momonga certificate authority");
        let authority_key = KeyPair::from_pkcs8_der_and_sign_algo(&ed25519(seed.as_ref()), &PKCS_ED25519)?;
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.distinguished_name.push(DnType::CommonName, "Momonga network");

        let key = ed25519(&self.key_seed);
        let own = CertificateParams::new([CERTIFIED_NAME.to_owned()])?.signed_by(
            &KeyPair::from_pkcs8_der_and_sign_algo(&key, &PKCS_ED25519)?,
            &Issuer::from_params(&authority, &authority_key),
        )?;
        Ok(Certificates { authority: authority.self_signed(&authority_key)?.into(), own: own.into(), key })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_keeps_its_layout() {
        momonga_base::layout::check::<super::Identity>("identity");
    }
}
