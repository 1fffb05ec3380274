"""Checking an RFC 3161 time stamp, from files alone."""

import os
from datetime import datetime
from pathlib import Path

from seqwm_langchain.core.errors import InputError, missing_extra


def stamped_at(
    data: bytes, timestamp: str | os.PathLike[str], authority: str | os.PathLike[str]
) -> tuple[datetime, str]:
    """When `data` existed by the word of `authority`, and the name in its certificate.

    Args:
        timestamp: The authority's reply, in DER.
        authority: The certificates that the auditor trusts, in PEM.
    """
    try:
        import rfc3161_client
        from cryptography import x509
    except ImportError:
        raise missing_extra("Checking a time stamp", "timestamp") from None
    try:
        certificates = x509.load_pem_x509_certificates(_read(authority))
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"{authority} holds no PEM certificate. Get the time-stamping authority's root "
            "certificate from the authority itself."
        ) from None
    try:
        reply = rfc3161_client.decode_timestamp_response(_read(timestamp))
        if reply.status != rfc3161_client.PKIStatus.GRANTED:
            raise ValueError("not granted")
        has_certificates = bool(reply.signed_data.certificates)
        signers = {(each.issuer, each.serial_number) for each in reply.signed_data.signer_infos}
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"{timestamp} is no granted RFC 3161 time stamp. Give the authority's whole reply, "
            "usually a .tsr file."
        ) from None
    own = (each for each in certificates if (each.issuer, each.serial_number) in signers)
    signer = None if has_certificates else next(own, None)
    try:
        builder = rfc3161_client.VerifierBuilder(roots=certificates, tsa_certificate=signer)
        builder.build().verify_message(reply, data)
    except (rfc3161_client.VerificationError, ValueError) as error:
        if "Mismatch between messages" in str(error):
            cause = "is of another file, and not of this commitment"
        else:
            cause = f"is not signed by an authority in {authority} ({str(error)[:200]})"
        raise InputError(
            f"The time stamp {timestamp} {cause}.\nGet the right files, or audit without it."
        ) from None
    return reply.tst_info.gen_time, "; ".join(sorted(n.rfc4514_string() for n, _ in signers))


def _read(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
