"""Delivers a credential to a file that is encrypted with age."""

import base64
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote
from reconciler.destinations.age_identities import find_identities
from reconciler.destinations.encrypted import EncryptedFile, make_write_marker, read_relative_path
from reconciler.model.credential import Credential, StoredValues, parse_stored_values
from reconciler.model.destination import DeliveryContext, Unreadable, read_field_map
from reconciler.system import extras

_DEFAULT_PATH = "secrets/{}.json.age"

_BECH32_ALPHABET = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"
_BECH32_GENERATOR = (0x3B6A57B2, 0x26508E6D, 0x1EA119FA, 0x3D4233DD, 0x2A1462B3)
_BECH32_VALID_REMAINDER = 1
_LOW_5_BITS = 0x1F
_LOW_25_BITS = 0x1FFFFFF

_SSH_PUBLIC_KEY = re.compile(r"(?P<type>ssh-(?:ed25519|rsa)) (?P<base64>[A-Za-z0-9+/=]+)( .*)?")
_SSH_LENGTH_PREFIX_BYTES = 4
_ED25519_KEY_BYTES = 51


def read_age_path(text: str) -> str:
    """Normalize the path of an age file. Raises ValueError if keyctl must not write there."""
    path = read_relative_path(text)
    if not path.endswith(".age"):
        raise ValueError(
            "must be a file name that ends in .age, so that keyctl overwrites no other kind of "
            "file."
        )
    return path


def read_recipient(text: str) -> str:
    """Check a public key to encrypt to (a recipient), and return it without any trailing comment.

    Raises ValueError unless the text is an age or SSH public key. The checks are written by hand,
    because `keyctl validate` must work without the optional age library, pyrage.
    """
    ssh_key = _SSH_PUBLIC_KEY.fullmatch(text)
    if ssh_key:
        if not _is_complete_ssh_key(ssh_key["type"], ssh_key["base64"]):
            raise ValueError("is not a whole SSH public key. Copy it again.")
        return f"{ssh_key['type']} {ssh_key['base64']}"

    if not re.fullmatch(r"age1[a-z0-9]+", text):
        raise ValueError("is not an age public key (age1...) or an SSH public key.")
    if not _has_valid_bech32_checksum(text):
        raise ValueError("is not a valid age recipient: its checksum is wrong. Copy it again.")

    plugin_name = _plugin_name_in(text)
    if plugin_name:
        raise ValueError(
            f"is a recipient for age's {quote(plugin_name, 30)} plugin, and keyctl runs no "
            "plugins. Use a plain age key, or a `sops` or `command` destination."
        )
    return text


def _plugin_name_in(recipient: str) -> str:
    """Return the name of the age plugin that a public key needs, or "" for a plain key.

    A plain key is `age1<data>`, and a key for a plugin is `age1<plugin name>1<data>`. The data
    never contains a `1`.
    """
    return recipient[len("age1") : recipient.rindex("1")]


def _has_valid_bech32_checksum(text: str) -> bool:
    """Verify the checksum of Bech32 text, such as an age public key, as BIP 173 defines it."""
    prefix, _, data = text.rpartition("1")
    if any(character not in _BECH32_ALPHABET for character in data):
        return False

    # The checksum covers the prefix's high bits, a zero, the prefix's low bits, and the data.
    values = [ord(character) >> 5 for character in prefix]
    values.append(0)
    values.extend(ord(character) & _LOW_5_BITS for character in prefix)
    values.extend(_BECH32_ALPHABET.index(character) for character in data)
    return _bech32_remainder(values) == _BECH32_VALID_REMAINDER


def _bech32_remainder(values: list[int]) -> int:
    """Compute the Bech32 checksum of 5-bit values. This is `bech32_polymod` from BIP 173."""
    remainder = 1
    for value in values:
        top_bits = remainder >> 25
        remainder = ((remainder & _LOW_25_BITS) << 5) ^ value
        for bit_position, term in enumerate(_BECH32_GENERATOR):
            if (top_bits >> bit_position) & 1:
                remainder ^= term
    return remainder


def _is_complete_ssh_key(key_type: str, base64_text: str) -> bool:
    """Tell whether the base64 part of an SSH public key looks like a whole key of its type."""
    try:
        key_bytes = base64.b64decode(base64_text, validate=True)
    except ValueError:
        return False

    # An Ed25519 key has a fixed size, while RSA keys vary.
    if key_type != "ssh-rsa" and len(key_bytes) != _ED25519_KEY_BYTES:
        return False

    # The decoded key begins with a length field, followed by the key's type, such as `ssh-rsa`.
    return key_bytes[_SSH_LENGTH_PREFIX_BYTES:].startswith(key_type.encode())


@dataclass(frozen=True)
class AgeFile(EncryptedFile):
    """A JSON file that only the holders of the recipients' private keys can decrypt."""

    kind = "age"
    extra = "age"
    setting_readers = (("recipients", read_recipient), ("path", read_age_path))

    recipients: tuple[str, ...]  # Sorted.

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        """Build an age destination from a manifest's settings. Raises ValueError for a bad path."""
        try:
            path = read_age_path(settings.get("path") or _DEFAULT_PATH.format(handle))
        except ValueError as error:
            raise ValueError(f"the age `path` {error}") from None

        recipients = tuple(sorted(set(settings["recipients"])))
        return cls(path, recipients, fields=read_field_map(settings))

    def settings(self) -> object:
        return {"recipients": list(self.recipients), "path": self.path}

    def after_move(
        self, old_handle: str, new_handle: str, declared_slots: Collection[Hashable]
    ) -> Self:
        """Return the file for a key's secret after the key's name (handle) changes in the manifest.

        Renaming `etl` to `loader` moves `secrets/etl.json.age` to `secrets/loader.json.age`, if the
        new path is among those that the manifest lists for the key (`declared_slots`).
        """
        has_default_path = self.path == _DEFAULT_PATH.format(old_handle)
        if not has_default_path:
            return self  # A path that the user chose does not depend on the key's name.

        renamed_file = replace(self, path=_DEFAULT_PATH.format(new_handle))
        manifest_lists_new_path = renamed_file.slots.issubset(declared_slots)
        if manifest_lists_new_path:
            return renamed_file
        return self

    def _encrypt_bytes(self, plaintext: bytes) -> bytes:
        """Encrypt data with age, so that each of the recipients can decrypt it."""
        pyrage = extras.require("pyrage", "age", "an `age` destination")

        recipients: list[Any] = []
        for public_key in self.recipients:
            key_module = pyrage.ssh if public_key.startswith("ssh-") else pyrage.x25519
            try:
                recipients.append(key_module.Recipient.from_str(public_key))
            except pyrage.RecipientError:
                message = f"{quote(public_key, 80)} is not a valid age recipient."
                raise KeyctlError(message) from None

        return bytes(pyrage.encrypt(plaintext, recipients))

    def encrypt(self, context: DeliveryContext, credential: Credential) -> bytes:
        return self._encrypt_bytes(credential.encode(self.fields))

    def decrypt(self, context: DeliveryContext, content: bytes) -> StoredValues | None:
        """Decrypt the file with the user's private age keys, and pick out the credential."""
        pyrage = extras.require("pyrage", "age", "an `age` destination")
        identities = find_identities(pyrage)
        try:
            plaintext = pyrage.decrypt(content, identities)
        except pyrage.DecryptError:
            raise Unreadable(
                f"keyctl cannot decrypt {self.describe(context)}. Set SOPS_AGE_KEY_FILE to the "
                "file with the private key of one of its recipients."
            ) from None
        return parse_stored_values(bytes(plaintext), self.fields)

    def write_marker_of(self, content: bytes) -> str:
        return make_write_marker("bytes", content)

    def has_converted_line_ends(self, content: bytes) -> bool:
        return content.startswith(b"age-encryption.org/v1\r\n")

    def check_writable(self, context: DeliveryContext) -> None:
        """Raise if a trial encryption fails, or if the file cannot be written."""
        self._encrypt_bytes(b"")
        super().check_writable(context)
