"""Which certificates a stream's server may show, for FFmpeg and for Python alike."""

import socket
import ssl
from dataclasses import dataclass
from pathlib import Path

from earmark.audio.address import Address
from earmark.errors import AudioError, SettingError

# The GnuTLS in PyAV's wheels looks only where the machine that built it kept them.
_SYSTEM_BUNDLES = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/cert.pem",
)


@dataclass(frozen=True)
class Trust:
    """The authorities in `ca_file`, or the system's. Without `verify`, anything."""

    ca_file: str | None = None
    verify: bool = True

    def _bundle(self) -> str | None:
        found = (path for path in _SYSTEM_BUNDLES if Path(path).is_file())
        return self.ca_file or ssl.get_default_verify_paths().cafile or next(found, None)

    def ffmpeg_options(self) -> dict[str, str]:
        bundle = self._bundle() if self.verify else None
        return {"tls_verify": str(int(self.verify)), **({"ca_file": bundle} if bundle else {})}

    def context(self) -> ssl.SSLContext:
        # The default context of Python 3.13 is stricter than FFmpeg, and than many cameras.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if not self.verify:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        elif bundle := self._bundle():
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
            try:
                context.load_verify_locations(bundle)
            except ssl.SSLError:
                raise SettingError(
                    f"{bundle} holds no certificate in PEM",
                    "Convert it with `openssl x509 -inform der -in FILE -out FILE.pem`.",
                ) from None
            except OSError as error:
                cause = f"Cannot read {bundle}: {error.strerror}"
                raise SettingError(cause, "Check input.ca_file and its permissions.") from None
        return context

    def check_server(self, address: Address, timeout_s: float) -> None:
        """Shake hands, and raise if the certificate is bad. FFmpeg only says "I/O error"."""
        context = self.context()
        with socket.create_connection((address.host, address.port), timeout_s) as connection:
            try:
                context.wrap_socket(connection, server_hostname=address.host).close()
            except ssl.SSLCertVerificationError as error:
                raise untrusted(address.shown, error) from None


def untrusted(name: str, error: ssl.SSLCertVerificationError) -> AudioError:
    # Python's words for a wrong name go on to give the host, which may have to stay hidden.
    why = "it is for another name" if "mismatch" in error.verify_message else error.verify_message
    return AudioError(
        f"The certificate of {name} is not trusted: {why}",
        "Set input.ca_file to its authority or to the certificate itself, connect by the name in "
        "it, and check the clock. input.verify = false accepts any certificate.",
    )
