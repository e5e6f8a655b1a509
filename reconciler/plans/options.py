"""What a plan is made for: the kind of run, and the keys that the run covers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

from reconciler.core.errors import KeyctlError
from reconciler.model.manifest import DesiredKey, Manifest


class RunKind(Enum):
    """The kind of run. The command or the pipeline job chooses it once, at the start.

    Other code asks the questions below instead of comparing kinds.
    """

    # `keyctl plan`, `apply` and `destroy`: the manifest's edits and the rotations that are due.
    APPLY = auto()
    # The same with `--no-rotate`.
    APPLY_WITHOUT_ROTATIONS = auto()
    # `keyctl rotate`: the rotations that are due or that the user names, and no edits.
    ROTATE = auto()
    # The GitHub Action's apply after a merge.
    MERGE = auto()
    # What MERGE would do: the Action's plan on a pull request, and `keyctl check`.
    MERGE_PREVIEW = auto()
    # The Action's plan when its `no-rotate` input is off.
    MERGE_PREVIEW_WITH_ROTATIONS = auto()
    # GitLab's plan job. It saves the plan, and a later job applies that plan as a whole.
    SAVED_PLAN_PREVIEW = auto()
    # A pipeline's `replace`: a new credential for one key, and no edits.
    REISSUE = auto()

    @property
    def is_rotate_command(self) -> bool:
        """Whether the run leaves the manifest's edits and any drift alone."""
        return self is RunKind.ROTATE

    @property
    def reissues_as_last_applied(self) -> bool:
        """Whether the run replaces its key as it was last applied, and not as it is declared."""
        return self is RunKind.REISSUE

    @property
    def leaves_out_rotations(self) -> bool:
        """Whether the run leaves scheduled work to `keyctl rotate`."""
        return self in (
            RunKind.APPLY_WITHOUT_ROTATIONS,
            RunKind.MERGE,
            RunKind.MERGE_PREVIEW,
            RunKind.SAVED_PLAN_PREVIEW,
        )

    @property
    def applies_key_by_key(self) -> bool:
        """Whether each key is approved separately, so that a rejected edit stops only that key."""
        return self in (
            RunKind.MERGE,
            RunKind.MERGE_PREVIEW,
            RunKind.MERGE_PREVIEW_WITH_ROTATIONS,
        )

    @property
    def is_pipeline_preview(self) -> bool:
        """Whether a pipeline applies the plan later, with another key and on another machine."""
        return self in (
            RunKind.MERGE_PREVIEW,
            RunKind.MERGE_PREVIEW_WITH_ROTATIONS,
            RunKind.SAVED_PLAN_PREVIEW,
        )


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    """Everything that shapes a plan, apart from the manifest, the state and the organization."""

    kind: RunKind = RunKind.APPLY
    replace: frozenset[str] = frozenset()  # The handles given to `--replace`.
    rotate: frozenset[str] = frozenset()  # The handles given to `keyctl rotate`, due or not.
    destroy: bool = False
    targets: frozenset[str] = frozenset()  # The handles given to `--target`. Empty means all.
    # When a reviewed plan is made again, this limits it to the handles that the reviewer saw.
    reviewed_handles: frozenset[str] | None = None

    def __post_init__(self) -> None:
        if self.replace and self.destroy:
            raise KeyctlError("--replace cannot be combined with a destroy.")

    @classmethod
    def to_rotate_now(cls, handles: Iterable[str]) -> Self:
        """Return the options of a run that rotates these keys, due or not, and no other key."""
        named_handles = frozenset(handles)
        return cls(kind=RunKind.ROTATE, rotate=named_handles, targets=named_handles)

    def covers(self, handle: str) -> bool:
        """Return whether the run may work on the key that has this name in the manifest.

        `--target` limits a run to the named keys. A run that applies a plan which someone reviewed
        earlier is also limited to the keys in that plan, because the reviewer saw no others.
        """
        if self.targets and handle not in self.targets:
            return False
        if self.reviewed_handles is None:
            return True  # No plan was reviewed before this run.
        return handle in self.reviewed_handles

    def declared_keys(self, manifest: Manifest) -> Mapping[str, DesiredKey]:
        """Return the keys that should exist. A destroy plans as if the manifest declared none."""
        if self.destroy:
            return {}
        return manifest.keys

    def covered_keys(self, manifest: Manifest) -> dict[str, DesiredKey]:
        """Return the keys that should exist and that the run may work on."""
        declared_keys = self.declared_keys(manifest)
        return {handle: key for handle, key in declared_keys.items() if self.covers(handle)}
