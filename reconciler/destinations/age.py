"""An age-encrypted file."""

import base64
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote
from reconciler.destinations.encrypted import EncryptedFile, digest, relative_path
from reconciler.model.credential import Credential
from reconciler.model.destination import DeliveryContext, Destination
from reconciler.system import extras

_DEFAULT_PATH = "secrets/{}.json.age"
_BECH32 = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"
_BECH32_GENERATOR = (0x3B6A57B2, 0x26508E6D, 0x1EA119FA, 0x3D4233DD, 0x2A1462B3)
_ED25519_BYTES = 51


def age_path(text: str) -> str:
    if not (path := relative_path(text)).endswith(".age"):
        raise ValueError("must be a file name that ends in .age, so that it overwrites no other.")
    return path


def recipient(text: str) -> str:
    """Checked without pyrage, which `validate` cannot count on. Raises ValueError."""
    if found := re.fullmatch(r"(ssh-(?:ed25519|rsa)) ([A-Za-z0-9+/=]+)( .*)?", text):
        if not _is_ssh_key(found[1], found[2]):
            raise ValueError("is not a whole SSH public key. Copy it again.")
        return f"{found[1]} {found[2]}"
    if not re.fullmatch(r"age1[a-z0-9]+", text):
        raise ValueError("is not an age public key (age1...) or an SSH public key.")
    if not _has_checksum(text):
        raise ValueError("is not a valid age recipient: its checksum is wrong. Copy it again.")
    if plugin := text[4 : text.rindex("1")]:
        raise ValueError(
            f"is a recipient for age's {quote(plugin, 30)} plugin, and keyctl runs no plugins. "
            "Use a plain age key, or a `sops` or `command` destination."
        )
    return text


def _has_checksum(text: str) -> bool:
    """Bech32, as in BIP 173."""
    prefix, _, data = text.rpartition("1")
    values = [*(ord(c) >> 5 for c in prefix), 0, *(ord(c) & 31 for c in prefix)]
    remainder = 1
    for value in (*values, *map(_BECH32.find, data)):
        top, remainder = remainder >> 25, (remainder & 0x1FFFFFF) << 5 ^ value
        for bit, term in enumerate(_BECH32_GENERATOR):
            remainder ^= term if top >> bit & 1 else 0
    return remainder == 1 and {*data} <= {*_BECH32}


def _is_ssh_key(kind: str, encoded: str) -> bool:
    try:
        blob = base64.b64decode(encoded, validate=True)
    except ValueError:
        return False
    is_whole = kind == "ssh-rsa" or len(blob) == _ED25519_BYTES
    return is_whole and blob[4:].startswith(kind.encode())


@dataclass(frozen=True)
class AgeFile(EncryptedFile):
    kind = "age"
    extra = "age"

    recipients: tuple[str, ...]  # Sorted.

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        try:
            path = age_path(settings.get("path") or _DEFAULT_PATH.format(handle))
        except ValueError as error:
            raise ValueError(f"the age `path` {error}") from None
        return cls(path, tuple(sorted(set(settings["recipients"]))), **cls.shared_options(settings))

    def settings(self) -> object:
        return {"recipients": list(self.recipients), "path": self.path}

    def after_move(self, source: str, handle: str, declared: Collection[Hashable]) -> Destination:
        renamed = replace(self, path=_DEFAULT_PATH.format(handle))
        follows = self.path == _DEFAULT_PATH.format(source) and renamed.slots <= {*declared}
        return renamed if follows else self

    def _encrypt(self, data: bytes) -> bytes:
        pyrage = extras.require("pyrage", "age", "an `age` destination")
        recipients: list[Any] = []
        for text in self.recipients:
            kind = pyrage.ssh if text.startswith("ssh-") else pyrage.x25519
            try:
                recipients.append(kind.Recipient.from_str(text))
            except pyrage.RecipientError:
                raise KeyctlError(f"{quote(text, 80)} is not a valid age recipient.") from None
        return bytes(pyrage.encrypt(data, recipients))

    def encrypt(self, context: DeliveryContext, credential: Credential) -> bytes:
        return self._encrypt(credential.encode(self.fields))

    def stamp_of(self, content: bytes) -> str:
        return digest("bytes", content)

    def has_lost_its_line_ends(self, content: bytes) -> bool:
        return content.startswith(b"age-encryption.org/v1\r\n")

    def check_writable(self, context: DeliveryContext) -> None:
        self._encrypt(b"")
        super().check_writable(context)
