"""A file that `sops` encrypts, under the rules in the repository's .sops.yaml."""

import json
import re
import shutil
import subprocess
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import yaml

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, cite
from reconciler.core.text import quote, quote_all
from reconciler.destinations.command import child_environment
from reconciler.destinations.encrypted import EncryptedFile, relative_path
from reconciler.model.credential import HALVES, Credential
from reconciler.model.destination import PLACEHOLDER, Context
from reconciler.model.keys import Json
from reconciler.system import files

_FORMATS = {"yaml": "yaml", "yml": "yaml", "json": "json", "env": "dotenv"}
_KUBERNETES_NAME = r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?"
_KUBERNETES_HEADER = {"apiVersion", "kind", "type", "metadata.name", "metadata.namespace"}


def sops_path(text: str) -> str:
    path = relative_path(text)
    *folders, name = path.lower().split("/")
    if "." not in name or path.rpartition(".")[2] not in _FORMATS:
        raise ValueError("must end in .yaml, .yml, .json or .env, which decides the format.")
    is_setting = name in (".sops.yaml", ".gitlab-ci.yml") or name.endswith(".state.json")
    if is_setting or {".github", ".keyctl"} & {*folders}:
        raise ValueError("belongs to keyctl, sops or the pipeline. Choose another file.")
    return path


def _leaves(value: object, path: str = "") -> Iterator[str]:
    if not isinstance(value, dict):
        yield path
        return
    for name, inner in value.items():
        yield from _leaves(inner, f"{path}.{name}" if path else str(name))


@dataclass(frozen=True)
class SopsFile(EncryptedFile):
    kind = "sops"
    extra = "sops"

    kubernetes: tuple[tuple[str, str], ...] = ()  # The Secret's metadata.

    @classmethod
    def read(cls, settings: Any, handle: str) -> Self:
        try:
            path = sops_path(settings["path"])
        except ValueError as error:
            raise ValueError(f"the sops `path` {error}") from None
        metadata = tuple(sorted(settings.get("kubernetes", {}).items()))
        made = cls(path, metadata, **cls.options(settings))
        if metadata and made.format == "dotenv":
            raise ValueError("a Kubernetes Secret needs a .yaml or .json `path`.")
        for field, value in metadata:
            if not re.fullmatch(_KUBERNETES_NAME, value.replace(PLACEHOLDER, "x")):
                raise ValueError(
                    f"Kubernetes refuses the {field} {quote(value, 60)}. Use lower-case letters, "
                    "digits, `-` and `.`."
                )
        allowed = r"[A-Za-z_]\w*" if made.format == "dotenv" else r"[\w.-]+" if metadata else ".+"
        for name, _ in made.fields:
            if not re.fullmatch(allowed, name, re.ASCII) or re.match("sops($|_)", name):
                raise ValueError(f"{quote(name, 60)} cannot be a field's name in {path}.")
        return made

    def settings(self) -> object:
        kubernetes = {"kubernetes": dict(self.kubernetes)} if self.kubernetes else {}
        return {"path": self.path, **kubernetes}

    @property
    def format(self) -> str:
        return _FORMATS[self.path.rpartition(".")[2]]

    def _document(self, credential: Credential) -> Json:
        values = credential.reveal(self.fields)
        texts = {name: str(value) for name, value in values.items()}
        if self.kubernetes:
            header = {"apiVersion": "v1", "kind": "Secret", "metadata": dict(self.kubernetes)}
            return {**header, "type": "Opaque", "stringData": texts}
        return texts if self.format == "dotenv" else values

    def encrypt(self, context: Context, credential: Credential) -> bytes:
        if not (
            program := shutil.which("sops")
            or shutil.which("sops", path=sysconfig.get_path("scripts"))
        ):
            raise KeyctlError(
                "a `sops` destination needs sops 3.9 or later on PATH, or the `sops` extra."
            )
        formats = ("--input-type", "json", "--output-type", self.format)
        try:
            ran = subprocess.run(
                [program, "encrypt", f"--filename-override={self.path}", *formats, "/dev/stdin"],
                input=json.dumps(self._document(credential)).encode(),
                cwd=context.folder,
                env=child_environment(),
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
                f"sops cannot encrypt {self.where(context)}: "
                f"{cite(ran.stderr.decode(errors='replace'))}. Check the rules in .sops.yaml."
            )
        values = credential.reveal(self.fields)
        secret = (name for name, part in self.shape if part in HALVES)
        if bare := [name for name in secret if str(values[name]).encode() in ran.stdout]:
            raise KeyctlError(
                f"sops would leave {quote_all(bare)} unencrypted in {self.where(context)}. Make "
                "the rule in .sops.yaml cover that, as with `encrypted_regex`."
            )
        return ran.stdout

    def doubt(self, context: Context) -> str | None:
        folder = context.folder.resolve()
        if not any((each / ".sops.yaml").exists() for each in (folder, *folder.parents)):
            return "there is no .sops.yaml beside the manifest or above it, to say who may decrypt."
        return None

    def check(self, context: Context) -> None:
        self.encrypt(
            context, Credential("id", Secret("0trial0key0id"), Secret("0trial0pass"), "n", "o")
        )
        super().check(context)

    def check_content(self, context: Context) -> None:
        """sops leaves the names readable, so a value that someone has added shows."""
        super().check_content(context)
        if (content := self.content(context)) is None:
            return
        written = {*context.ownership.names, *(name for name, _ in self.shape)}
        known = {*written, *(f"stringData.{name}" for name in written), *_KUBERNETES_HEADER}
        if (names := self._names(content.decode(errors="replace"))) is None:
            raise self._refusal(context, "something that keyctl did not write")
        if added := sorted(names - known):
            raise self._refusal(context, f"{quote_all(added[:10])}, which keyctl does not write")

    def _names(self, text: str) -> set[str] | None:
        if self.format == "dotenv":
            names = {*re.findall(r"^([^#=\n]+)=", text, re.MULTILINE)}
        else:
            try:
                names = {
                    *_leaves(json.loads(text) if self.format == "json" else yaml.safe_load(text))
                }
            except (ValueError, yaml.YAMLError, RecursionError):
                return None
        own = {name for name in names if re.match(r"sops[._]", name)}
        return names - own if own else None
