"""Delivers a credential to a file that `sops` encrypts under the rules in .sops.yaml."""

import json
import subprocess
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

from reconciler.core import platform
from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, quote_masked
from reconciler.core.shell import join_command
from reconciler.core.text import quote_all
from reconciler.destinations import sops_rules, sops_settings
from reconciler.destinations.command import child_environment
from reconciler.destinations.encrypted import EncryptedFile, make_write_marker
from reconciler.destinations.sops_documents import FlatDocument, flatten, parse_sops_file, unflatten
from reconciler.model.ci_access import CiAccess
from reconciler.model.credential import (
    CREDENTIAL_PARTS,
    Credential,
    StoredValues,
    parse_stored_values,
)
from reconciler.model.destination import DeliveryContext, Unreadable, read_field_map
from reconciler.model.keys import Json
from reconciler.system import files, processes, programs

_KUBERNETES_HEADER_NAMES = {"apiVersion", "kind", "type", "metadata.name", "metadata.namespace"}
_MAX_NAMES_LISTED = 10


@contextmanager
def _explaining_failure_to_run(timeout: float) -> Iterator[None]:
    """Raise an error that a user can read if sops cannot be started, or runs for too long."""
    try:
        yield
    except OSError as error:
        raise KeyctlError(f"cannot start sops: {files.reason(error)}.") from None
    except subprocess.TimeoutExpired:
        raise KeyctlError(f"sops timed out after {timeout:g} s.") from None


def _find_sops_program() -> str:
    """Return the path of `sops`, from PATH or else from where the `sops` extra installs it."""
    program = programs.find_program("sops")
    if not program:
        program = programs.find_program("sops", search_path=sysconfig.get_path("scripts"))
    if not program:
        from reconciler.system.installer import how_to_add_extra

        oldest_version = "3.10" if platform.IS_WINDOWS else "3.9"
        raise KeyctlError(
            f"a `sops` destination needs sops {oldest_version} or later. Put sops on PATH. To use "
            f"a third party's copy instead, {how_to_add_extra('sops')}."
        )
    return program


def _arguments_to_read_stdin() -> list[str]:
    """Return the last arguments of a sops command that reads its input from stdin.

    sops 3.9 needs a file name, but Windows has no name for stdin. From 3.10 on, sops reads stdin if
    it is given no file.
    """
    if platform.IS_WINDOWS:
        return []
    return ["/dev/stdin"]


def _require_sops_to_read_stdin(result: "subprocess.CompletedProcess[bytes]") -> None:
    """Raise if a sops command failed because that sops is too old to read stdin on Windows."""
    if result.returncode != 0 and b"no file specified" in result.stderr:
        raise KeyctlError(
            "on Windows, a `sops` destination needs sops 3.10 or later, because an older sops "
            "would need the secret in an unencrypted file. Upgrade sops."
        )


def _is_encrypted(value: object) -> bool:
    """Tell whether a value in a sops file is encrypted, which sops marks as `ENC[...]`."""
    return "ENC[" in str(value)


def _metadata_name(path: tuple[str, ...]) -> str:
    """Return the dotted name of a piece of Kubernetes metadata, such as `metadata.labels.team`."""
    return ".".join(("metadata", *path))


@dataclass(frozen=True)
class SopsFile(EncryptedFile):
    """A YAML, JSON or dotenv file with encrypted values, which may be a Kubernetes Secret."""

    kind = "sops"
    extra = "sops"
    ci_access = CiAccess(program="sops", rules_file_name=sops_rules.RULES_FILE_NAME)
    setting_readers = (("path", sops_settings.read_sops_path),)

    # The Kubernetes Secret's metadata, as sorted pairs of a path and a value.
    kubernetes: tuple[tuple[tuple[str, ...], str], ...] = ()

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        """Build a sops destination from a manifest's settings. Raises ValueError for bad ones."""
        try:
            path = sops_settings.read_sops_path(settings["path"])
        except ValueError as error:
            raise ValueError(f"the sops `path` {error}") from None

        metadata = tuple(sorted(flatten(settings.get("kubernetes", {})).items()))
        destination = cls(path, metadata, fields=read_field_map(settings))

        if metadata and destination.format == "dotenv":
            raise ValueError("a Kubernetes Secret needs a .yaml or .json `path`.")
        sops_settings.check_kubernetes_metadata(dict(metadata))

        field_names = [name for name, _ in destination.fields]
        sops_settings.check_field_names(field_names, path, is_kubernetes=bool(metadata))
        return destination

    def settings(self) -> object:
        if self.kubernetes:
            return {"path": self.path, "kubernetes": unflatten(dict(self.kubernetes))}
        return {"path": self.path}

    @property
    def format(self) -> str:
        return sops_settings.format_of(self.path)

    @property
    def field_names(self) -> set[str]:
        """Return every name that a delivery writes, including the Kubernetes metadata."""
        metadata_names = {_metadata_name(path) for path, _ in self.kubernetes}
        return super().field_names | metadata_names

    @property
    def overwrite_remedy(self) -> str:
        remedy = super().overwrite_remedy
        if self.kubernetes:
            remedy += (
                " To keep a label or an annotation that is encrypted, declare it under "
                "`kubernetes` in the manifest."
            )
        return remedy

    def _metadata_added_by_others(self, context: DeliveryContext) -> FlatDocument:
        """Return the Kubernetes metadata, such as labels, that people have added to the sops file.

        keyctl copies that metadata when it rewrites the file with a new secret. Encrypted values
        are left out, because keyctl cannot read them.
        """
        if not self.kubernetes:
            return {}

        content = self.read_content(context) or b""
        existing_values = parse_sops_file(content, self.format) or {}

        added_metadata = {}
        for path, value in existing_values.items():
            is_metadata = path[0] == "metadata" and len(path) > 1
            is_written_by_keyctl = ".".join(path) in context.ownership.field_names
            if is_metadata and not is_written_by_keyctl and not _is_encrypted(value):
                path_within_metadata = path[1:]
                added_metadata[path_within_metadata] = value
        return added_metadata

    def _plaintext_document(self, context: DeliveryContext, credential: Credential) -> Json:
        """Build the document that sops will encrypt: a Kubernetes Secret, or just the fields."""
        values = credential.reveal(self.fields)
        values_as_text = {name: str(value) for name, value in values.items()}

        if self.kubernetes:
            # `self.kubernetes` is the metadata from the manifest, which wins over added metadata.
            metadata = self._metadata_added_by_others(context) | dict(self.kubernetes)
            return {
                "apiVersion": "v1",
                "kind": "Secret",
                "metadata": unflatten(metadata),
                "type": "Opaque",
                "stringData": values_as_text,
            }
        if self.format == "dotenv":
            return values_as_text  # A dotenv file can hold only strings.
        return values

    def encrypt(self, context: DeliveryContext, credential: Credential) -> bytes:
        """Encrypt a credential with sops, and check that the result does not reveal it."""
        result = self._run_sops(context, credential)
        _require_sops_to_read_stdin(result)
        if result.returncode != 0 or not result.stdout:
            raise KeyctlError(
                f"sops cannot encrypt {self.describe(context)}: "
                f"{quote_masked(result.stderr.decode(errors='replace'))}. Check the rules in "
                ".sops.yaml."
            )

        exposed_names = self._unencrypted_fields(credential, result.stdout)
        if exposed_names:
            raise KeyctlError(
                f"sops would leave {quote_all(exposed_names)} unencrypted in "
                f"{self.describe(context)}. Change the file's rule in .sops.yaml, for example its "
                "`encrypted_regex`, so that sops encrypts those fields."
            )
        return result.stdout

    def _run_sops(
        self, context: DeliveryContext, credential: Credential
    ) -> "subprocess.CompletedProcess[bytes]":
        """Run `sops encrypt` in the manifest's folder, with the plaintext on its standard input."""
        program = _find_sops_program()
        folder = context.manifest_folder.resolve()

        # The path is absolute because sops 3.9 matches its rules against the path as it is given.
        file_option = f"--filename-override={folder / self.path}"
        format_options = ["--input-type", "json", "--output-type", self.format]
        with _explaining_failure_to_run(context.command_timeout):
            document = self._plaintext_document(context, credential)
            return subprocess.run(
                [program, "encrypt", file_option, *format_options, *_arguments_to_read_stdin()],
                input=json.dumps(document, default=str).encode(),
                cwd=folder,
                env=child_environment() | {"PWD": str(folder)},
                capture_output=True,
                timeout=context.command_timeout,
                **processes.own_group_options(),  # Ctrl-C must not cut a delivery short.
            )

    def _unencrypted_fields(self, credential: Credential, sops_output: bytes) -> list[str]:
        """Name the fields whose Key ID or secret appears as plain text in sops's output."""
        values = credential.reveal(self.fields)
        exposed_names = []
        for name, content_kind in self.field_map:
            holds_key_id_or_secret = content_kind in CREDENTIAL_PARTS
            if holds_key_id_or_secret and str(values[name]).encode() in sops_output:
                exposed_names.append(name)
        return exposed_names

    def decrypt(self, context: DeliveryContext, content: bytes) -> StoredValues | None:
        """Have sops decrypt the file with the user's keys, and pick out the credential."""
        format_options = ["--input-type", self.format, "--output-type", "json"]
        with _explaining_failure_to_run(context.command_timeout):
            result = subprocess.run(
                [_find_sops_program(), "decrypt", *format_options, *_arguments_to_read_stdin()],
                input=content,
                env=child_environment(),
                capture_output=True,
                timeout=context.command_timeout,
            )

        _require_sops_to_read_stdin(result)
        if result.returncode != 0:
            # sops's own message is left out, because it may quote a private key or the plaintext.
            path = self.describe(context)
            command_line = join_command(["sops", "decrypt", path])
            raise Unreadable(f"sops cannot decrypt {path}. To see why, run `{command_line}`.")
        return self._parse_decrypted_file(result.stdout)

    def _parse_decrypted_file(self, plaintext: bytes) -> StoredValues | None:
        """Pick the credential's fields out of the decrypted file, which sops has given as JSON.

        A Kubernetes Secret has those fields under `stringData`, and any other file has them at the
        top level. Return None if the file does not have that layout.
        """
        if not self.kubernetes:
            return parse_stored_values(plaintext, self.fields)
        with suppress(ValueError, KeyError, TypeError):
            return parse_stored_values(json.loads(plaintext)["stringData"], self.fields)
        return None

    def plan_warnings(self, context: DeliveryContext) -> Iterable[str]:
        return sops_rules.warn_about_rules(
            context.manifest_folder, self.path, is_kubernetes=bool(self.kubernetes)
        )

    def write_marker_of(self, content: bytes) -> str:
        """Return a "write marker": a hash by which keyctl can later recognize what it wrote.

        Only the credential's encrypted values are hashed, because routine commands such as `sops
        updatekeys` change the rest of a sops file.
        """
        values = parse_sops_file(content, self.format) or {}

        # In a Kubernetes Secret, only the values under `stringData` are the credential's.
        secret_data = {path: value for path, value in values.items() if path[0] == "stringData"}
        if secret_data:
            values = secret_data

        lines = sorted(f"{path}={value}" for path, value in values.items())
        data = "\n".join(lines).encode(errors="replace")
        return make_write_marker(method="values", data=data)  # Gives "values:<hash of data>".

    def has_converted_line_ends(self, content: bytes) -> bool:
        return self.format == "dotenv" and b"\r\n" in content

    def check_writable(self, context: DeliveryContext) -> None:
        """Raise if sops cannot encrypt a made-up credential, or if the file cannot be written."""
        if platform.IS_WINDOWS:
            sops_rules.require_same_rule_on_windows(context.manifest_folder, self.path)

        trial_credential = Credential(
            id="id",
            key_id=Secret("0trial0key0id"),
            secret=Secret("0trial0pass"),
            name="n",
            organization_id="o",
        )
        self.encrypt(context, trial_credential)
        super().check_writable(context)

    def check_overwrite(self, context: DeliveryContext) -> None:
        """Raise if keyctl did not write the existing file, or if someone has added values to it.

        sops leaves the names readable, so an added value shows without decrypting the file.
        """
        super().check_overwrite(context)
        content = self.read_content(context)
        if content is None:
            return

        expected_names = self._expected_entry_names(context)
        existing_values = parse_sops_file(content, self.format)
        if existing_values is None:
            raise self._overwrite_error(context, "something that keyctl did not write")

        existing_names = {".".join(path) for path in existing_values}
        added_names = sorted(existing_names - expected_names)
        if added_names:
            listed_names = quote_all(added_names[:_MAX_NAMES_LISTED])
            raise self._overwrite_error(context, f"{listed_names}, which keyctl does not write")

    def _expected_entry_names(self, context: DeliveryContext) -> set[str]:
        """Return the names of the entries that keyctl itself writes to this file, or copies over.

        Any other entry is someone else's, and would be lost when keyctl rewrites the file. A nested
        entry is named by its path, such as `metadata.name`.
        """
        previously_written_names = context.ownership.field_names
        credential_field_names = previously_written_names | self.field_names
        names = set(credential_field_names)

        # A Kubernetes Secret has a fixed header, and holds the fields under `stringData`.
        names.update(f"stringData.{name}" for name in credential_field_names)
        names.update(_KUBERNETES_HEADER_NAMES)

        # keyctl copies any unencrypted metadata, such as labels, that other people have added.
        names.update(_metadata_name(path) for path in self._metadata_added_by_others(context))
        return names
