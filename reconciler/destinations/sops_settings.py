"""Checks the settings of a `sops` destination: its path, field names and Kubernetes metadata."""

import re
from collections.abc import Iterable

from reconciler.core.text import quote
from reconciler.destinations.encrypted import read_relative_path
from reconciler.destinations.sops_documents import FlatDocument, is_reserved_by_sops
from reconciler.model.destination import HANDLE_PLACEHOLDER

_FORMATS_BY_EXTENSION = {"yaml": "yaml", "yml": "yaml", "json": "json", "env": "dotenv"}
_RESERVED_FILES = (".sops.yaml", ".gitlab-ci.yml")
_RESERVED_FOLDERS = (".github", ".keyctl")

_ENVIRONMENT_VARIABLE_NAME = r"[A-Za-z_]\w*"
_KUBERNETES_DATA_KEY = r"[\w.-]+"
_KUBERNETES_NAME = r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?"
_LABEL_KEY = r"([a-z0-9.-]{1,253}/)?[A-Za-z0-9]([\w.-]{0,61}[A-Za-z0-9])?"
_LABEL_VALUE = r"([A-Za-z0-9]([\w.-]{0,61}[A-Za-z0-9])?)?"


def read_sops_path(text: str) -> str:
    """Normalize the path of a sops file. Raises ValueError if keyctl must not write there."""
    path = read_relative_path(text)
    *folders, file_name = path.lower().split("/")

    extension = path.rpartition(".")[2]
    if "." not in file_name or extension not in _FORMATS_BY_EXTENSION:
        raise ValueError(
            "must end in .yaml, .yml, .json or .env, because the ending decides the file's format."
        )

    is_reserved_file = file_name in _RESERVED_FILES or file_name.endswith(".state.json")
    is_in_reserved_folder = any(folder in _RESERVED_FOLDERS for folder in folders)
    if is_reserved_file or is_in_reserved_folder:
        raise ValueError("belongs to keyctl, sops or the pipeline. Choose another file.")
    return path


def format_of(path: str) -> str:
    """Return sops's name for the format that a path's extension stands for."""
    extension = path.rpartition(".")[2]
    return _FORMATS_BY_EXTENSION[extension]


def check_kubernetes_metadata(metadata: FlatDocument) -> None:
    """Raise ValueError if Kubernetes would refuse a Secret with this metadata."""
    for path, value in metadata.items():
        # A path is ("name",) or ("namespace",), or has two parts, such as ("labels", "team").
        if len(path) == 1:
            _check_kubernetes_name(field=path[0], value=value)
        else:
            _check_label_or_annotation(field=path[0], key=path[1], value=value)


def _check_kubernetes_name(field: str, value: str) -> None:
    """Raise ValueError if Kubernetes would refuse a name or a namespace."""
    with_sample_handle = value.replace(HANDLE_PLACEHOLDER, "x")
    if not re.fullmatch(_KUBERNETES_NAME, with_sample_handle):
        raise ValueError(
            f"Kubernetes refuses the {field} {quote(value, 60)}. Use lower-case letters, "
            "digits, `-` and `.`."
        )


def _check_label_or_annotation(field: str, key: str, value: str) -> None:
    """Raise ValueError if Kubernetes would refuse an entry in `labels` or `annotations`."""
    is_valid_key = bool(re.fullmatch(_LABEL_KEY, key, re.ASCII))

    is_valid_value = True  # An annotation may have any value.
    if field == "labels":
        # The placeholder `{handle}` later becomes the key's name, so check with a stand-in name.
        sample_value = value.replace(HANDLE_PLACEHOLDER, "x")
        is_valid_value = bool(re.fullmatch(_LABEL_VALUE, sample_value, re.ASCII))

    if not is_valid_key or not is_valid_value:
        entry = quote(f"{key}: {value}", 80)
        raise ValueError(
            f"Kubernetes refuses {entry} in `{field}`. Use up to 63 letters, digits, `-`, `_` "
            "and `.`."
        )


def check_field_names(names: Iterable[str], path: str, *, is_kubernetes: bool) -> None:
    """Raise ValueError if a name cannot be used for a field in the sops file at `path`."""
    if format_of(path) == "dotenv":
        allowed_pattern = _ENVIRONMENT_VARIABLE_NAME
    elif is_kubernetes:
        allowed_pattern = _KUBERNETES_DATA_KEY
    else:
        allowed_pattern = ".+"

    for name in names:
        if not re.fullmatch(allowed_pattern, name, re.ASCII) or is_reserved_by_sops(name):
            raise ValueError(f"{quote(name, 60)} cannot be a field's name in {path}.")
