"""The options that commands share, and the workspace that they describe."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from reconciler.cli.console import Progress

if TYPE_CHECKING:
    from reconciler.model.manifest import Manifest
    from reconciler.workflow.workspace import Workspace

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
DEFAULT_FILE = "keys.yaml"


class Target(NamedTuple):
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
        from reconciler import api

        progress = Progress(self.verbose)
        if manifest is None:
            workspace = api.load(
                self.path,
                state=self.state,
                api_url=self.api_url,
                sandbox=self.sandbox,
                _reporter=progress,
            )
        else:
            settings = (self.state, self.api_url, self.sandbox)
            workspace = api.Workspace(self.path, manifest, *settings, progress)
        try:
            yield workspace
        finally:
            progress.close()
            workspace.close()


def stack(*decorators: Decorator) -> Decorator:
    return lambda command: functools.reduce(lambda f, d: d(f), reversed(decorators), command)


def targeted(shown: bool = True) -> Decorator:
    """Adds the shared options, and passes them as one Target.

    Every command accepts them all, so that a script can pass one set everywhere. Without `shown`,
    help lists only --file.
    """
    hidden = not shown

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def with_target(**given: Any) -> Any:
            return command(Target(*(given.pop(name) for name in Target._fields)), **given)

        return stack(
            click.option(
                "-f", "--file", type=click.Path(), help="The manifest.  [default: keys.yaml]"
            ),
            click.option(
                "--state",
                type=click.Path(),
                hidden=hidden,
                help="The state's path or s3:// URL, in place of the manifest's.",
            ),
            click.option("--api-url", metavar="URL", hidden=hidden, help="The API's address."),
            click.option(
                "--sandbox", is_flag=True, hidden=hidden, help="Use a local stand-in for the API."
            ),
            click.option("-v", "--verbose", is_flag=True, hidden=hidden, help="Log every request."),
        )(with_target)

    return decorate


def formats(*names: str) -> Decorator:
    return click.option(
        "--format", "form", type=click.Choice(names), default=names[0], show_default=True
    )
