"""A file that `sops` encrypts, under the rules in the repository's .sops.yaml."""

import json
import re
import shutil
import subprocess
import sysconfig
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import yaml

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, quote_masked
from reconciler.core.text import quote, quote_all
from reconciler.destinations import sops_rules
from reconciler.destinations.command import child_environment
from reconciler.destinations.encrypted import EncryptedFile, digest, relative_path
from reconciler.model.credential import CREDENTIAL_PARTS, Credential
from reconciler.model.destination import HANDLE_PLACEHOLDER, DeliveryContext
from reconciler.model.keys import Json
from reconciler.system import files

_FORMATS = {"yaml": "yaml", "yml": "yaml", "json": "json", "env": "dotenv"}
_KUBERNETES_NAME = r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?"
_KUBERNETES_HEADER = {"apiVersion", "kind", "type", "metadata.name", "metadata.namespace"}
_LABEL_KEY = r"([a-z0-9.-]{1,253}/)?[A-Za-z0-9]([\w.-]{0,61}[A-Za-z0-9])?"
_LABEL_VALUE = r"([A-Za-z0-9]([\w.-]{0,61}[A-Za-z0-9])?)?"
Leaves = dict[tuple[str, ...], Any]  # Each value of a document, by its path.


def sops_path(text: str) -> str:
    path = relative_path(text)
    *folders, name = path.lower().split("/")
    if "." not in name or path.rpartition(".")[2] not in _FORMATS:
        raise ValueError("must end in .yaml, .yml, .json or .env, which decides the format.")
    is_setting = name in (".sops.yaml", ".gitlab-ci.yml") or name.endswith(".state.json")
    if is_setting or {".github", ".keyctl"} & {*folders}:
        raise ValueError("belongs to keyctl, sops or the pipeline. Choose another file.")
    return path


def _leaves(value: object, path: tuple[str, ...] = ()) -> Leaves:
    if not isinstance(value, dict):
        return {path: value}
    return {
        p: v for name, inner in value.items() for p, v in _leaves(inner, (*path, str(name))).items()
    }


def _nested(leaves: Leaves) -> Json:
    document: Json = {}
    for (*parents, name), value in leaves.items():
        reduce(lambda inner, step: inner.setdefault(step, {}), parents, document)[name] = value
    return document


def _check_metadata(metadata: Leaves) -> None:
    for (field, *key), value in metadata.items():
        text = value.replace(HANDLE_PLACEHOLDER, "x")
        if not key and not re.fullmatch(_KUBERNETES_NAME, text):
            raise ValueError(
                f"Kubernetes refuses the {field} {quote(value, 60)}. Use lower-case letters, "
                "digits, `-` and `.`."
            )
        is_sound = field != "labels" or re.fullmatch(_LABEL_VALUE, text, re.ASCII)
        if key and not (is_sound and re.fullmatch(_LABEL_KEY, key[0], re.ASCII)):
            raise ValueError(
                f"Kubernetes refuses {quote(f'{key[0]}: {value}', 80)} in `{field}`. Use up to 63 "
                "letters, digits, `-`, `_` and `.`."
            )


@dataclass(frozen=True)
class SopsFile(EncryptedFile):
    kind = "sops"
    extra = "sops"

    kubernetes: tuple[tuple[tuple[str, ...], str], ...] = ()  # The Secret's metadata.

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        try:
            path = sops_path(settings["path"])
        except ValueError as error:
            raise ValueError(f"the sops `path` {error}") from None
        metadata = tuple(sorted(_leaves(settings.get("kubernetes", {})).items()))
        made = cls(path, metadata, **cls.shared_options(settings))
        if metadata and made.format == "dotenv":
            raise ValueError("a Kubernetes Secret needs a .yaml or .json `path`.")
        _check_metadata(dict(metadata))
        allowed = r"[A-Za-z_]\w*" if made.format == "dotenv" else r"[\w.-]+" if metadata else ".+"
        for name, _ in made.fields:
            if not re.fullmatch(allowed, name, re.ASCII) or re.match("sops($|_)", name):
                raise ValueError(f"{quote(name, 60)} cannot be a field's name in {path}.")
        return made

    def settings(self) -> object:
        kubernetes = {"kubernetes": _nested(dict(self.kubernetes))} if self.kubernetes else {}
        return {"path": self.path, **kubernetes}

    @property
    def format(self) -> str:
        return _FORMATS[self.path.rpartition(".")[2]]

    @property
    def field_names(self) -> set[str]:
        return super().field_names | {".".join(("metadata", *path)) for path, _ in self.kubernetes}

    def _added_metadata(self, context: DeliveryContext) -> Leaves:
        """What someone else has put there, as far as it is in the clear."""
        found = (self._parsed(self.content(context) or b"") or {}) if self.kubernetes else {}
        written = context.ownership.field_names
        return {
            path[1:]: value
            for path, value in found.items()
            if path[0] == "metadata" and path[1:] and ".".join(path) not in written
            if "ENC[" not in str(value)
        }

    def _document(self, context: DeliveryContext, credential: Credential) -> Json:
        values = credential.reveal(self.fields)
        texts = {name: str(value) for name, value in values.items()}
        if self.kubernetes:
            metadata = _nested(self._added_metadata(context) | dict(self.kubernetes))
            header = {"apiVersion": "v1", "kind": "Secret", "metadata": metadata}
            return {**header, "type": "Opaque", "stringData": texts}
        return texts if self.format == "dotenv" else values

    def encrypt(self, context: DeliveryContext, credential: Credential) -> bytes:
        if not (
            program := shutil.which("sops")
            or shutil.which("sops", path=sysconfig.get_path("scripts"))
        ):
            raise KeyctlError(
                "a `sops` destination needs sops 3.9 or later on PATH, or the `sops` extra."
            )
        formats = ("--input-type", "json", "--output-type", self.format)
        folder = context.manifest_folder.resolve()
        target = f"--filename-override={folder / self.path}"  # sops 3.9 matches it as it is given.
        try:
            ran = subprocess.run(
                [program, "encrypt", target, *formats, "/dev/stdin"],
                input=json.dumps(self._document(context, credential), default=str).encode(),
                cwd=folder,
                env=child_environment() | {"PWD": str(folder)},
                capture_output=True,
                timeout=context.command_timeout,
                start_new_session=True,  # Ctrl-C must not cut a delivery short.
            )
        except OSError as error:
            raise KeyctlError(f"cannot start sops: {files.reason(error)}.") from None
        except subprocess.TimeoutExpired:
            raise KeyctlError(f"sops timed out after {context.command_timeout:g} s.") from None
        if ran.returncode or not ran.stdout:
            raise KeyctlError(
                f"sops cannot encrypt {self.describe(context)}: "
                f"{quote_masked(ran.stderr.decode(errors='replace'))}. Check the rules in "
                ".sops.yaml."
            )
        values = credential.reveal(self.fields)
        secret = (name for name, part in self.field_map if part in CREDENTIAL_PARTS)
        if bare := [name for name in secret if str(values[name]).encode() in ran.stdout]:
            raise KeyctlError(
                f"sops would leave {quote_all(bare)} unencrypted in {self.describe(context)}. Make "
                "the rule in .sops.yaml cover that, as with `encrypted_regex`."
            )
        return ran.stdout

    def plan_warnings(self, context: DeliveryContext) -> Iterable[str]:
        return sops_rules.doubts(context.manifest_folder, self.path, bool(self.kubernetes))

    def stamp_of(self, content: bytes) -> str:
        """Of the credential's own values, which `sops updatekeys` and other upkeep leave alone."""
        found = self._parsed(content) or {}
        in_secret = {path: value for path, value in found.items() if path[0] == "stringData"}
        values = sorted(f"{path}={value}" for path, value in (in_secret or found).items())
        return digest("values", "\n".join(values).encode(errors="replace"))

    def has_lost_its_line_ends(self, content: bytes) -> bool:
        return self.format == "dotenv" and b"\r\n" in content

    def check_writable(self, context: DeliveryContext) -> None:
        self.encrypt(
            context, Credential("id", Secret("0trial0key0id"), Secret("0trial0pass"), "n", "o")
        )
        super().check_writable(context)

    def check_overwrite(self, context: DeliveryContext) -> None:
        """sops leaves the names readable, so a value that someone has added shows."""
        super().check_overwrite(context)
        if (content := self.content(context)) is None:
            return
        written = context.ownership.field_names | self.field_names
        known = {*written, *(f"stringData.{name}" for name in written), *_KUBERNETES_HEADER}
        known |= {".".join(("metadata", *path)) for path in self._added_metadata(context)}
        if (found := self._parsed(content)) is None:
            raise self._overwrite_error(context, "something that keyctl did not write")
        if added := sorted({".".join(path) for path in found} - known):
            raise self._overwrite_error(
                context, f"{quote_all(added[:10])}, which keyctl does not write"
            )

    @property
    def overwrite_remedy(self) -> str:
        encrypted = " Declare an encrypted label or annotation in `kubernetes`."
        return super().overwrite_remedy + (encrypted if self.kubernetes else "")

    def _parsed(self, content: bytes) -> Leaves | None:
        """Without sops's own part. None if it has none."""
        text = content.decode(errors="replace")
        try:
            if self.format == "dotenv":
                found = _leaves(dict(re.findall(r"^([^#=\n]+)=([^\r\n]*)", text, re.MULTILINE)))
            else:
                found = _leaves(json.loads(text) if self.format == "json" else yaml.safe_load(text))
        except (ValueError, yaml.YAMLError, RecursionError):
            return None
        rest = {p: v for p, v in found.items() if not (p and re.match(r"sops($|_)", p[0]))}
        return rest if len(rest) < len(found) else None
