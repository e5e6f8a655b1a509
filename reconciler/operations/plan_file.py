"""A saved plan: the plan's JSON, and what it was made from.

Nothing in the file is carried out as it stands. Apply plans again from the manifest inside it,
with every guard, and goes on only if that gives the same plan.
"""

import json
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import KeyctlError, Refused
from reconciler.core.text import sanitize, to_json
from reconciler.manifest import parse_manifest, source
from reconciler.model.keys import Json, Settings
from reconciler.model.manifest import Manifest
from reconciler.operations.workspace import Workspace
from reconciler.plans.plan import Plan, PlanOptions, Rotations
from reconciler.plans.reviewed import ReviewedPlan, outlines
from reconciler.state import document
from reconciler.system import files
from reconciler.system.schema_files import first_fault
from reconciler.views.json import FORMAT_VERSION, plan_json


class SavedPlan(NamedTuple):
    reviewed: ReviewedPlan
    manifest: Manifest
    file: str
    state_file: str | None
    sandbox: bool


def write(
    path: Path, plan: Plan, workspace: Workspace, state_file: str | None, sandbox: bool
) -> None:
    stored = (
        document.encode(plan.stored_state).decode() if plan.stored_state.organization_id else None
    )
    basis = {
        "file": str(workspace.file),
        "stateFile": state_file,
        "manifest": workspace.manifest.text,
        "replace": sorted(plan.options.replace),
        "destroy": plan.options.destroy,
        "targets": sorted(plan.options.targets),
        "noRotate": plan.options.rotations is Rotations.LEFT_OUT,
        "state": stored,
        "live": {
            key_id: live.to_json() for key_id, live in sorted(ReviewedPlan.of(plan).live.items())
        },
    }
    try:
        if path.exists() and not _is_plan(path):
            raise KeyctlError(f"{path} exists and is not a plan. Give --out another name.")
        text = to_json({**plan_json(plan, sandbox), "basis": basis}) + "\n"
        files.write_atomically(path, text.encode())
    except OSError as error:
        raise KeyctlError(f"cannot write the plan {path}: {files.reason(error)}.") from None


def _is_plan(path: Path) -> bool:
    """An empty file counts, since that is what mktemp leaves."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(100)
    return not start or b'"formatVersion"' in start


def read(path: Path) -> SavedPlan:
    try:
        saved = json.loads(path.read_bytes())
        version = saved.get("formatVersion") if isinstance(saved, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise KeyctlError(f"the plan {path} was made by a newer keyctl. Upgrade keyctl.")
        if fault := first_fault("plan", saved):
            raise ValueError(fault)
        if "basis" not in saved:
            raise ValueError("it is the output of --format json")
        return _saved_plan(saved, saved["basis"], path)
    except OSError as error:
        raise KeyctlError(f"cannot read the plan {path}: {files.reason(error)}.") from None
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise KeyctlError(
            f"{path} is not a plan from `keyctl plan --out`: {sanitize(str(error))}. To name a "
            "manifest, use --file."
        ) from None


def manifest_differs(saved: SavedPlan, path: Path) -> bool:
    try:
        return source.read_text(path) != saved.manifest.text
    except Refused:
        return True


def _saved_plan(saved: Json, basis: Json, path: Path) -> SavedPlan:
    entries = (*saved["changes"], *saved["recoveries"], *saved.get("held", ()))
    handles = frozenset(entry["handle"] for entry in entries)
    stored = None if basis["state"] is None else basis["state"].encode()
    options = PlanOptions(
        replace=frozenset(basis["replace"]),
        destroy=basis["destroy"],
        targets=frozenset(basis.get("targets", ())),
        rotations=Rotations.LEFT_OUT if basis.get("noRotate") else Rotations.INCLUDED,
        reviewed_handles=handles,
    )
    reviewed = ReviewedPlan(
        saved["digest"],
        saved["organizationId"],
        options,
        document.decode(stored, f"inside {path}"),
        {key_id: Settings.from_json(data) for key_id, data in basis["live"].items()},
        outlines((c["handle"], c["action"], c["oldKey"], c["fields"]) for c in saved["changes"]),
    )
    manifest = parse_manifest(basis["manifest"], basis["file"])
    return SavedPlan(reviewed, manifest, basis["file"], basis["stateFile"], saved["sandbox"])
