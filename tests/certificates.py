"""Certificates from a throwaway authority."""

import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization


def write_certificates(folder, host="127.0.0.1"):
    """Write ca.pem, and cert.pem and key.pem for a host."""
    folder.mkdir(exist_ok=True)
    authority = trustme.CA()
    certificate = authority.issue_cert(host)
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    certificate.private_key_pem.write_to_path(folder / "key.pem")
    return folder / "ca.pem", folder / "cert.pem", folder / "key.pem"


def issue(authority, folder, name, *purposes, **options):
    """Write NAME.pem and NAME.key for loopback, for some purposes only. Options are trustme's."""
    issued = authority.issue_cert("127.0.0.1", **options)
    model = x509.load_pem_x509_certificate(issued.cert_chain_pems[0].bytes())
    builder = x509.CertificateBuilder(
        model.issuer,
        model.subject,
        model.public_key(),
        model.serial_number,
        model.not_valid_before_utc.replace(tzinfo=None),
        model.not_valid_after_utc.replace(tzinfo=None),
        [each for each in model.extensions if each.oid != x509.OID_EXTENDED_KEY_USAGE],
    )
    if purposes:
        builder = builder.add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
    signer = serialization.load_pem_private_key(authority.private_key_pem.bytes(), None)
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    signed = builder.sign(signer, hashes.SHA256())
    certificate.write_bytes(signed.public_bytes(serialization.Encoding.PEM))
    issued.private_key_pem.write_to_path(key)
    return certificate, key
