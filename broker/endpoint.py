"""Where a broker is and how to get in. A password never appears in a URL, a repr or an error."""

import logging
import os
import ssl
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import unquote, urlsplit

import msgspec

DEFAULT_URL = "mqtt://127.0.0.1:1883"
_FILES = ("ca", "cert", "key")  # among the credentials


class BrokerError(Exception):
    """A broker could not be started, reached or entered. The message says why."""


class Address(NamedTuple):
    host: str
    port: int
    tls: bool = False

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


class Credentials(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """A login and TLS files, as a credentials file holds them."""

    version: Literal[1] = 1
    username: str | None = None
    password: str | None = None
    ca: str | None = None
    cert: str | None = None
    key: str | None = None

    def __repr__(self) -> str:
        return f"Credentials(username={self.username!r})"


class Endpoint(msgspec.Struct, frozen=True):
    """One broker, or the servers of one cluster."""

    addresses: tuple[Address, ...]
    credentials: Credentials = Credentials()
    plain: bool = False  # leave every packet to paho, with no batching

    @classmethod
    def parse(cls, urls: str, credentials: Credentials | None = None, plain: bool = False) -> "Endpoint":
        """Read comma-separated URLs. Credentials default to those in the environment."""
        credentials = credentials or gather_credentials()
        addresses: list[Address] = []
        for url in (part.strip() for part in urls.split(",")):
            if ":" in url.split("://", 1)[-1].rpartition("@")[0]:
                raise ValueError(
                    "a password in a URL shows in process lists; use --password-file or GRIDFLEET_PASSWORD"
                )
            shown = "the broker's URL" if "@" in urls else repr(url)
            try:
                parts = urlsplit(url if "://" in url else f"mqtt://{url}")
                port = parts.port
            except ValueError:
                raise ValueError(f"cannot read {shown}; write mqtt://HOST:PORT") from None
            if parts.scheme not in ("mqtt", "mqtts", "tcp") or not parts.hostname or parts.password:
                raise ValueError(f"cannot use {shown}; write mqtt://HOST:PORT or mqtts://HOST:PORT")
            if parts.username:
                credentials = msgspec.structs.replace(credentials, username=unquote(parts.username))
            tls = parts.scheme == "mqtts"
            addresses.append(Address(parts.hostname, port or (8883 if tls else 1883), tls))
        if credentials.password is not None and not credentials.username:
            raise ValueError("a password needs a user name; give --username or GRIDFLEET_USERNAME")
        if (credentials.ca or credentials.cert) and not all(address.tls for address in addresses):
            raise ValueError("certificates are given, but mqtt:// is not encrypted; write mqtts://")
        return cls(tuple(addresses), credentials, plain or os.environ.get("GRIDFLEET_PLAIN") == "1")

    def __str__(self) -> str:
        return ",".join(map(str, self.addresses))

    def tls_context(self) -> ssl.SSLContext | None:
        """A context that verifies the server's certificate and host name, if any address needs one."""
        if not any(address.tls for address in self.addresses):
            return None
        given = self.credentials
        try:
            context = ssl.create_default_context(cafile=given.ca)
            if given.cert:
                context.load_cert_chain(given.cert, given.key, password="")
        except OSError as error:
            files = ", ".join(filter(None, (given.ca, given.cert, given.key)))
            raise BrokerError(f"cannot load {files} as PEM with no passphrase: {error}") from None
        return context


def _read_secret(path: str | Path) -> str:
    try:
        if Path(path).stat().st_mode & 0o077 and Path(path).is_file():
            logging.getLogger("gridfleet").warning("other users can read %s; chmod it to 600", path)
        return Path(path).read_text("utf-8-sig")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise ValueError(f"cannot read {path}: save it as UTF-8") from None


def read_credentials(file: str | Path) -> Credentials:
    """A credentials file alone. The files that it names are beside it, unless their paths say otherwise."""
    try:
        stored = msgspec.json.decode(_read_secret(file), type=Credentials)
    except msgspec.DecodeError as error:
        raise ValueError(f"{file} is not a credentials file: {error}") from None
    paths = {name: path for name in _FILES if (path := getattr(stored, name))}
    return msgspec.structs.replace(
        stored, **{name: os.path.abspath(Path(file).parent / p) for name, p in paths.items()}
    )


def gather_credentials(
    file: str | Path | None = None, password_file: str | Path | None = None, **given: str | Path | None
) -> Credentials:
    """Combine a credentials file, GRIDFLEET_* variables and options; a later source wins."""
    values: dict[str, str] = {}
    file = file or os.environ.get("GRIDFLEET_CREDENTIALS")
    stored = read_credentials(file) if file else Credentials()
    for name in ("username", "password", *_FILES):
        is_path = name in _FILES
        value = given.get(name) or os.environ.get(f"GRIDFLEET_{name.upper()}") or getattr(stored, name)
        if value:
            values[name] = os.path.abspath(value) if is_path else str(value)
            if is_path and not os.path.exists(value):
                raise ValueError(f"there is no {name} file {value}")
    if password_file := password_file or os.environ.get("GRIDFLEET_PASSWORD_FILE"):
        values["password"] = _read_secret(password_file).rstrip("\r\n")
    return Credentials(1, **values)


def write_private(path: Path, content: str | bytes) -> None:
    """Write a file that only its owner can read, from its first byte on."""
    path.unlink(missing_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
