"""The TLS contexts of a stack's listener, and of the connections that it makes."""

import ssl

from scudif_gateway.stack import TlsSettings
from scudif_media.errors import UsageError


def make_context(name: str, settings: TlsSettings | None, *, server: bool) -> ssl.SSLContext:
    """TLS 1.2 or later. A client checks the peer's certificate. Raises UsageError."""
    settings = settings or TlsSettings()
    key, path = "ca", settings.ca
    try:
        if server:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        else:
            context = ssl.create_default_context(cafile=settings.ca)
        key, path = "certificate", settings.certificate
        if settings.certificate:
            # The empty password makes an encrypted key an error, not a prompt.
            context.load_cert_chain(settings.certificate, settings.key, password="")
    except ssl.SSLError:
        cause = "is not PEM, or its key is encrypted or another's" if key != "ca" else "is not PEM"
        raise UsageError(f"{name}.tls.{key}: {path} {cause}") from None
    except OSError as error:
        raise UsageError(f"{name}.tls.{key}: {path}: {error.strerror}") from None
    return context
