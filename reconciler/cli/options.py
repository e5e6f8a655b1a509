"""The options that commands share, and the workspace that they describe."""

import functools
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from reconciler.cli.console import Progress

if TYPE_CHECKING:
    from reconciler.model.manifest import Manifest
    from reconciler.operations.workspace import Workspace
    from reconciler.plans.options import PlanOptions

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
DEFAULT_FILE = "keys.yaml"


class Where(NamedTuple):
    file: str | None
    state: str | None
    api_url: str | None
    sandbox: bool
    verbose: bool

    @property
    def path(self) -> Path:
        return Path(self.file or DEFAULT_FILE)

    def manifest_if_any(self, may_be_new: bool = False) -> "Manifest":
        """For commands that can do without one. A file that was named must exist, as a rule."""
        from reconciler.manifest import read_manifest
        from reconciler.model.manifest import Manifest

        # `keyctl import > keys.yaml` empties the file before keyctl starts.
        absent = not self.path.exists() or (may_be_new and not self.path.stat().st_size)
        if absent and (may_be_new or self.file is None):
            return Manifest({})
        return read_manifest(self.path)

    @contextmanager
    def open(self, manifest: "Manifest | None" = None) -> Iterator["Workspace"]:
        from reconciler.manifest import read_manifest
        from reconciler.operations.environments import Environment, SandboxEnvironment
        from reconciler.operations.workspace import Workspace

        progress, kind = Progress(self.verbose), SandboxEnvironment if self.sandbox else Environment
        manifest = manifest or read_manifest(self.path)
        workspace = Workspace(kind(self.path, manifest, self.state, self.api_url, progress))
        try:
            yield workspace
        finally:
            progress.close()
            workspace.close()


def stack(*decorators: Decorator) -> Decorator:
    return lambda command: functools.reduce(lambda f, d: d(f), reversed(decorators), command)


def gathered(name: str, kind: Any, *options: Decorator) -> Decorator:
    """Adds options, and passes their values as one argument: a named tuple with their names."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gathering(**values: object) -> object:
            return command(**{name: kind(*map(values.pop, kind._fields))}, **values)

        return stack(*options)(gathering)

    return decorate


def example(*lines: str) -> str:
    """The end of a command's help."""
    return "\b\n" + "\n  ".join((f"Example{'s' if lines[1:] else ''}:", *lines))


OFFLINE = ("--api-url", "--verbose")
FILE_ONLY = (*OFFLINE, "--state", "--sandbox")


def located(hide: Collection[str] = ()) -> Decorator:
    """Adds the shared options, and passes them as one Where.

    Every command accepts them all, so that a script can pass one set everywhere. Its help leaves
    out those in `hide`, which do nothing for it.
    """

    def option(*names: str, **details: Any) -> Decorator:
        return click.option(*names, hidden=names[-1] in hide, **details)

    return gathered(
        "where",
        Where,
        option("-f", "--file", type=click.Path(), help="The manifest.  [default: keys.yaml]"),
        option(
            "--state", type=click.Path(), help="Use this state: a path, git:NAME or an s3:// URL."
        ),
        option("--api-url", metavar="URL", help="Use another address for the API."),
        option("--sandbox", is_flag=True, help="Use a local stand-in for ClickHouse Cloud."),
        option("-v", "--verbose", is_flag=True, help="Log every request."),
    )


def formats(*names: str) -> Decorator:
    return click.option(
        "--format",
        "form",
        type=click.Choice(names),
        default=names[0],
        show_default=True,
        help="How to print the result.",
    )


_replacing = click.option(
    "--replace",
    metavar="KEY",
    multiple=True,
    help="Give this handle or Key ID a new credential, and delete the old at once. Repeatable.",
)
targeting = click.option(
    "--target",
    "targets",
    metavar="HANDLE",
    multiple=True,
    help="Change only this key, and ignore errors in others. Repeatable.",
)


unmanaged_keys = click.option(
    "--unmanaged",
    type=click.Choice(("warn", "fail", "ignore")),
    default="warn",
    show_default=True,
    help="What to do about live keys that are not in the state.",
)
checking_secrets = stack(
    click.option(
        "--check-secrets",
        is_flag=True,
        help="Also check that each readable destination has its key.",
    ),
    click.option(
        "--secrets-dir",
        type=click.Path(file_okay=False, path_type=Path),
        help="For --check-secrets: the folder that apply was given.",
    ),
)


class Selection(NamedTuple):
    """Which changes a plan or an apply is for."""

    replace: tuple[str, ...]
    targets: tuple[str, ...]
    no_rotate: bool

    def options(self, destroy: bool = False) -> "PlanOptions":
        from reconciler.plans.options import PlanOptions, RunKind

        kind = RunKind.APPLY_WITHOUT_ROTATIONS if self.no_rotate else RunKind.APPLY
        return PlanOptions(
            kind=kind,
            replace=frozenset(self.replace),
            destroy=destroy,
            targets=frozenset(self.targets),
        )


selecting = gathered(
    "selection",
    Selection,
    _replacing,
    targeting,
    click.option("--no-rotate", is_flag=True, help="Leave scheduled rotations to `keyctl rotate`."),
)
