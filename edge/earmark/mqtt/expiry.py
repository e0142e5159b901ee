"""When the certificates that a connection depends on expire, found without `cryptography`."""

import base64
import logging
import re
import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from earmark.support.clock import unix_s

_log = logging.getLogger(__name__)

WARNING = timedelta(days=30)
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----([^-]+)-----END")
# The Validity of RFC 5280, 4.1: a sequence of two times, with two or four digits for the year.
_VALIDITY = re.compile(
    rb"\x30[\x1e\x20\x22](?:\x17\x0d\d{12}|\x18\x0f\d{14})Z(?:\x17\x0d(\d{12})|\x18\x0f(\d{14}))Z"
)
_OWN, _AUTHORITY, _BROKER = "This login's", "The authority's", "The broker's"


def _not_after(der: bytes) -> datetime | None:
    """Python's `ssl` has no public way to read the dates of one's own certificate."""
    if not (found := _VALIDITY.search(der)):
        return None
    digits = found[2] or (b"20" if found[1] < b"50" else b"19") + found[1]
    with suppress(ValueError):
        return datetime.fromisoformat(f"{digits[:8].decode()}T{digits[8:].decode()}Z")
    return None


class Expiry:
    """Knows the dates of the certificates that were loaded, and the broker's once it was seen."""

    def __init__(self) -> None:
        self._dates: dict[str, datetime | None] = {}
        self._authorities: list[tuple[Any, datetime]] = []  # each one's subject and expiry
        self._warned: set[tuple[str, datetime]] = set()

    def note_files(self, cert_file: str | None, trusted: ssl.SSLContext | None) -> None:
        """`trusted` is given only for a `ca_file`, as the system's many authorities are kept up."""
        chain = _PEM.findall(Path(cert_file).read_bytes()) if cert_file else []
        own = min(filter(None, (_not_after(base64.b64decode(pem)) for pem in chain)), default=None)
        if trusted:
            dates = map(_not_after, trusted.get_ca_certs(binary_form=True))
            pairs = zip(trusted.get_ca_certs(), dates, strict=True)
            self._authorities = [(each["subject"], date) for each, date in pairs if date]
        self._dates = {_OWN: own, _AUTHORITY: self._last_authority(None)}

    def note_broker(self, connection: ssl.SSLSocket) -> None:
        """Note the broker's certificate, and warn once of each that expires soon."""
        # Without verification this is empty, and the broker's dates do not matter.
        if peer := connection.getpeercert():
            self._dates = self._dates | {
                _BROKER: _not_after(connection.getpeercert(binary_form=True) or b""),
                _AUTHORITY: self._last_authority(peer["issuer"]),
            }
        for whose, date in self._dates.items():
            if (
                date
                and date < datetime.fromtimestamp(unix_s(), UTC) + WARNING
                and (whose, date) not in self._warned
            ):
                self._warned.add((whose, date))
                _log.warning("%s certificate lasts only until %s. Renew it.", whose, date.date())

    def soonest(self) -> str | None:
        """Return the first expiry that would cut this client off, in the form of a message."""
        date = min(filter(None, self._dates.values()), default=None)
        # A 32-bit system cannot turn a date after 2038 into Unix time and back.
        return date.isoformat(timespec="milliseconds").replace("+00:00", "Z") if date else None

    def _last_authority(self, issuer: object) -> datetime | None:
        """Any authority in the file may be the one that counts, unless the issuer is among them."""
        issuers = [date for subject, date in self._authorities if subject == issuer]
        return max(issuers or [date for _, date in self._authorities], default=None)
