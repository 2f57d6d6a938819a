"""Where the daemon is, and how to be let in."""

import encodings.idna  # noqa: F401 - Else the first connection imports it, and a fork meanwhile hangs the child.
import math
import os
import re
import socket
import ssl

from ._errors import ZtickError

# Starts the greeting of a daemon that has no tokens, and does not trust this client without one.
DISTRUSTED = b"- ERROR auth_required "
CONNECT_TIMEOUT = 3.0
KEEPALIVE_SECONDS = 5
# OpenSSL's codes for the faults that only its strict checks find.
STRICT_CHECKS = range(78, 95)


class Settings:
    """All that the connections of one client and its workers share. Threads change it without a lock."""

    def __init__(
        self,
        address: str | None,
        token: str | None,
        tls: bool | ssl.SSLContext,
        ca: str | os.PathLike[str] | None,
        patience: float,
    ) -> None:
        address = address or os.environ.get("ZTICK_ADDR") or "127.0.0.1:5678"
        self.addresses = tuple(part.strip() for part in address.rstrip(", ").split(","))
        """The first is taken for the leader."""
        for part in self.addresses:
            if not re.fullmatch(r"[^/\s]+:[0-9]{1,5}", part):
                raise ValueError(f"{part!r} is not an address such as 127.0.0.1:5678")
        token = (os.environ.get("ZTICK_TOKEN", "") if token is None else token).strip()
        if "\n" in token:
            raise ValueError("a token is one line")
        self.greeting = f"AUTH {token}\n".encode()
        if not isinstance(tls, ssl.SSLContext) and (tls or ca):
            tls = ssl.create_default_context(cafile=ca)
        self.tls = tls or None
        self.patience = patience
        self.warned_at = -math.inf

    def move_on(self, failed: str, leader: str | None) -> None:
        others = [address for address in self.addresses if address != failed]
        self.addresses = tuple(dict.fromkeys([*filter(None, [leader]), *others, failed]))


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def tune(connected: socket.socket) -> None:
    connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    # Each system has some of these.
    for name in ("TCP_KEEPIDLE", "TCP_KEEPALIVE", "TCP_KEEPINTVL"):
        if hasattr(socket, name):
            connected.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), KEEPALIVE_SECONDS)


def check_tls(address: str, error: OSError) -> None:
    """Raises if this failure to connect is one that trying again cannot mend."""
    if isinstance(error, ssl.SSLCertVerificationError):
        remedy = "give ca"
        if error.verify_code in STRICT_CHECKS:
            remedy = "since Python 3.13, an authority must be made with `openssl req -addext keyUsage=keyCertSign`"
        raise ZtickError("misconfigured", f"cannot trust {address}: {error.verify_message}; {remedy}") from error
    if isinstance(error, ssl.SSLError) and error.reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        raise ZtickError("misconfigured", f"{address} does not speak TLS") from error


def check_greeting(address: str, line: bytes) -> None:
    if line == b"ERROR\n":
        raise ZtickError("auth_required", f"{address} needs a valid token; give token, or set ZTICK_TOKEN")
    if line.startswith(DISTRUSTED):
        cause = line.removeprefix(DISTRUSTED).decode(errors="replace").strip()
        raise ZtickError("auth_required", f"cannot use {address}: {cause}")
    if not line or line.startswith(b"- ERROR unavailable"):
        raise ConnectionError(line.decode(errors="replace").strip() or "the connection was closed")
    if line.startswith(b"\x15\x03"):
        raise ZtickError("misconfigured", f"{address} speaks TLS; give tls=True, or ca")
    if line != b"OK\n":
        raise ZtickError("misconfigured", f"{address} does not speak ztick's line protocol")
