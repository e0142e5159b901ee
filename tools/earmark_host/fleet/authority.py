"""A fleet's certificate authority, which signs the logins and the list of revoked ones."""

import ipaddress
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

AUTHORITY_DAYS = 30 * 365
# A machine with no battery for its clock may start at any past time, and must still connect.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_PEM = serialization.Encoding.PEM
_USES = (
    *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment"),
    *("key_agreement", "key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
)


@dataclass(frozen=True)
class Authority:
    """The key that signs, and the certificate that every machine of the fleet trusts."""

    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def create(cls) -> Self:
        key, name = _new_key(), _name(f"Earmark fleet {secrets.token_hex(4)}")
        certificate = (
            _draft(name, key, _in_days(AUTHORITY_DAYS), "key_cert_sign", "crl_sign")
            .issuer_name(name)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        )
        return cls(key, certificate.sign(key, hashes.SHA256()))

    @classmethod
    def load(cls, key_pem: bytes, certificate_pem: bytes) -> Self:
        """Raise ValueError unless the key is the certificate's."""
        key = serialization.load_pem_private_key(key_pem, None)
        certificate = x509.load_pem_x509_certificate(certificate_pem)
        is_own = key.public_key() == certificate.public_key()
        if not (is_own and isinstance(key, ec.EllipticCurvePrivateKey)):
            raise ValueError("it is not the key of this fleet's authority")
        return cls(key, certificate)

    @property
    def key_pem(self) -> bytes:
        return _private_pem(self.key)

    @property
    def certificate_pem(self) -> bytes:
        return self.certificate.public_bytes(_PEM)

    @property
    def expires(self) -> datetime:
        return self.certificate.not_valid_after_utc

    def issue(
        self, name: str, days: int, hosts: Sequence[str] = ()
    ) -> tuple[x509.Certificate, bytes]:
        """Return a new certificate, and a PEM file of it and its key.

        With `hosts` it is a broker's, which cannot log in. Without, it cannot pass for a broker's.
        """
        key = _new_key()
        use = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        draft = (
            _draft(_name(name), key, min(_in_days(days), self.expires), "digital_signature")
            .issuer_name(self.certificate.subject)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage([use]), critical=False)
            .add_extension(signer, critical=False)
        )
        if hosts:
            names = x509.SubjectAlternativeName(map(_host_name, hosts))
            draft = draft.add_extension(names, critical=False)
        certificate = draft.sign(self.key, hashes.SHA256())
        return certificate, certificate.public_bytes(_PEM) + _private_pem(key)

    def revocation_list(self, serials: Iterable[int]) -> bytes:
        """The list lasts as long as the authority. With an expired one, OpenSSL admits nobody."""
        revoked = [x509.RevokedCertificateBuilder(each, _VALID_FROM).build() for each in serials]
        draft = x509.CertificateRevocationListBuilder(
            self.certificate.subject, _VALID_FROM, self.expires, revoked_certificates=revoked
        )
        return draft.sign(self.key, hashes.SHA256()).public_bytes(_PEM)


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _private_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _in_days(days: int) -> datetime:
    return datetime.now(UTC) + timedelta(days=days)


def _draft(
    name: x509.Name, key: ec.EllipticCurvePrivateKey, expires: datetime, *uses: str
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(expires)
        .add_extension(x509.KeyUsage(*(use in uses for use in _USES)), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
