"""An age-encrypted file, which can be committed."""

from pathlib import Path
from typing import Any

from reconciler import extras
from reconciler.errors import KeyctlError
from reconciler.model.destinations import AgeFile
from reconciler.secrets.folder import FileSink
from reconciler.secrets.sink import Credential, Held, Unclear
from reconciler.text import quote


class AgeSink(FileSink):
    def __init__(self, destination: AgeFile, folder: Path) -> None:
        super().__init__(folder / destination.path, inside=folder)
        self._recipients = destination.recipients

    def _encrypt(self, data: bytes) -> bytes:
        pyrage = extras.require("pyrage", "age", "an `age` destination")
        recipients: list[Any] = []
        for text in self._recipients:
            kind = pyrage.ssh if text.startswith("ssh-") else pyrage.x25519
            try:
                recipients.append(kind.Recipient.from_str(text))
            except pyrage.RecipientError:
                raise KeyctlError(f"{quote(text, 80)} is not a valid age recipient.") from None
        return bytes(pyrage.encrypt(data, recipients))

    def check(self) -> None:
        self._encrypt(b"")
        super().check()

    def deliver(self, credential: Credential) -> None:
        self._write(self._encrypt(credential.encode()), 0o666)

    def held(self) -> Held | None:
        if self.path.exists():
            raise Unclear(f"{self.where} is encrypted, and keyctl holds no identity for it.")
        return None
