import textwrap

import click

from reconciler.cli import console
from reconciler.cli.options import Where, example, located
from reconciler.core.errors import KeyctlError, warning
from reconciler.core.text import quote, sanitize


@click.command(epilog=example("keyctl init", "keyctl init -f staging.yaml --ci gitlab"))
@located(hide=["--state"])
@click.option(
    "--ci",
    type=click.Choice(("github", "gitlab")),
    help="Default: gitlab if the repository looks like it, else github.",
)
@click.option(
    "--backend",
    metavar="WHERE",
    help="Keep the state in git:NAME, s3://BUCKET/OBJECT or a file. Default: Git, given an origin.",
)
@click.option(
    "--source",
    metavar="URL[@COMMIT]",
    help="The Git repository that the pipeline gets keyctl from. Default: this keyctl's.",
)
@click.option(
    "--branch", metavar="NAME", help="The branch to apply from. Default: the default branch."
)
@click.option("--upgrade", is_flag=True, help="Only move the pipeline's pins to this keyctl.")
def init(
    where: Where,
    ci: str | None,
    backend: str | None,
    source: str | None,
    branch: str | None,
    upgrade: bool,
) -> None:
    """Write a manifest of your existing keys, and a CI pipeline.

    Run it once in a Git repository, and again with -f for each further environment. It changes no
    key, and without --upgrade no file that you have.
    """
    from reconciler.manifest import scalars
    from reconciler.operations import init
    from reconciler.scaffold.source import choose

    if where.state:
        raise KeyctlError(
            "a pipeline keeps its state beside the manifest, or in --backend. Drop --state."
        )
    repository = init.repository_of(where.path, branch, ci)
    pinned = choose(source, may_be_local=where.sandbox)
    manifest = where.manifest_if_any(may_be_new=not upgrade)
    if upgrade:
        console.out("\n".join(map(sanitize, init.upgraded(repository, manifest, pinned))))
        return
    if backend not in (None, "file"):
        try:
            scalars.backend(str(backend))
        except ValueError:
            forms = "git:NAME, s3://BUCKET/OBJECT or file"
            raise KeyctlError(f"--backend {quote(str(backend))} must be {forms}.") from None
    has_a_file = where.path.with_suffix(".state.json").exists()
    chosen = (
        None
        if backend == "file" or (has_a_file and not backend)
        else backend or repository.usual_backend
    )
    if not manifest.text:
        manifest = manifest._replace(backend=chosen)
    elif backend and chosen != manifest.backend:
        raise KeyctlError(f"{where.path} exists, and init does not edit it. Set `backend` there.")
    with where.open(manifest) as workspace:
        done = init.initialize(workspace, repository, pinned, where.sandbox)
    lines = [
        *done.files,
        f"A new pipeline applies from the branch {repository.branch}, with keyctl from",
        f"{pinned.url}@{pinned.ref}",
        "",
        *done.findings,
        "",
        "What is left to do:",
    ]
    for number, step in enumerate(done.steps, 1):
        text, *rows = step.split("\n")
        lines += textwrap.wrap(
            f"{number}. {text}", 96, subsequent_indent="   ", break_on_hyphens=False
        )
        lines += (f"     {row}" for row in rows)
    console.out("\n".join(map(sanitize, lines)))
    if where.sandbox:
        done.doubts.append(
            "the manifest has the sandbox's keys. For your own, delete these files and run init "
            "without --sandbox."
        )
    if len(pinned.ref) != 40:
        done.doubts.append(f"{pinned.ref} can move to other code. A commit's hash cannot.")
    if pinned.is_local:
        done.doubts.append("a hosted runner cannot reach that source. --source names another.")
    console.diagnose([warning(doubt) for doubt in done.doubts])
