//! A private certificate authority, with one server and one client certificate.

use std::fs;
use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

/// PEM files in a temporary folder. The server's certificate names only `127.0.0.1`.
#[derive(Debug)]
pub struct Pki(TempDir);

impl Pki {
    /// Makes a new authority, unrelated to any other.
    pub fn new() -> Self {
        Self::generate().expect("generate certificates")
    }

    fn generate() -> Result<Self, Box<dyn std::error::Error>> {
        let pki = Self(TempDir::with_prefix("penstock-pki-")?);
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "Penstock test CA");
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;
        fs::write(pki.ca(), ca.pem())?;
        for role in ["server", "client"] {
            let mut params = CertificateParams::new(["127.0.0.1".to_owned()])?;
            params.distinguished_name.push(DnType::CommonName, role);
            let key = KeyPair::generate()?;
            fs::write(pki.file(&format!("{role}.crt")), params.signed_by(&key, &ca)?.pem())?;
            fs::write(pki.file(&format!("{role}.key")), key.serialize_pem())?;
        }
        Ok(pki)
    }

    /// The authority's certificate.
    pub fn ca(&self) -> PathBuf {
        self.file("ca.crt")
    }

    /// The client's certificate.
    pub fn client_cert(&self) -> PathBuf {
        self.file("client.crt")
    }

    /// The client's private key.
    pub fn client_key(&self) -> PathBuf {
        self.file("client.key")
    }

    pub(super) fn server_config(&self) -> String {
        let path = |name| super::quoted(&self.file(name).to_string_lossy());
        format!(
            "tls-ca-cert-file {}\ntls-cert-file {}\ntls-key-file {}\ntls-replication yes",
            path("ca.crt"),
            path("server.crt"),
            path("server.key")
        )
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}

impl Default for Pki {
    fn default() -> Self {
        Self::new()
    }
}
