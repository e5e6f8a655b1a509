"""The commands that need no credentials: validate, hash, schema and sandbox."""

import sys
import threading
from contextlib import suppress

import click

from reconciler.cli import console
from reconciler.cli.options import Target, formats, targeted
from reconciler.errors import Diagnostic, KeyctlError, Refused, errors_in
from reconciler.text import count, inert, to_json


@click.command()
@click.argument("manifests", nargs=-1, type=click.Path(), metavar="[MANIFEST]...")
@targeted(shown=False)
@formats("text", "json", "github")
def validate(target: Target, manifests: tuple[str, ...], form: str) -> int:
    """Check manifests. Needs no network and no credentials."""
    from pathlib import Path

    from reconciler import clock
    from reconciler.manifest import read_manifest
    from reconciler.planning import policy

    found: list[Diagnostic] = []
    valid = []
    named = [target.path] if target.file or not manifests else []
    for path in [*named, *map(Path, manifests)]:
        try:
            manifest = read_manifest(path)
        except Refused as refused:
            found += refused.diagnostics
            continue
        breaches = list(policy.breaches(manifest, clock.now()))
        found += [*manifest.warnings, *breaches]
        valid += [] if breaches else [f"Valid: {path}, with {count(len(manifest.keys), 'key')}."]
    if form == "json":
        from reconciler.views.json import validate_json

        console.out(to_json(validate_json(found)))
    elif form == "github":
        from reconciler.views.annotations import annotation

        console.out("\n".join([*map(annotation, found), *map(inert, valid)]))
    else:
        console.diagnose(found)
        for line in valid:
            console.out(inert(line))
    return 1 if errors_in(found) else 0


@click.command("hash")
@targeted(shown=False)
@click.option("--generate", is_flag=True, help="Make a new credential instead of reading one.")
def hash_(target: Target, generate: bool) -> None:
    """Print a `hashData` block, so that only a credential's owner ever sees it.

    Reads two lines from stdin: the key ID, then the secret. With --generate, the new credential
    goes to stderr, this once, and only the block goes to stdout.
    """
    from reconciler.model.keys import HashData
    from reconciler.secrets import own
    from reconciler.views.manifest import hash_block

    if generate:
        key_id, secret = own.generate()
        console.out("Store this credential now. It is kept nowhere else.", err=True)
        console.out(f"keyId: {key_id}\nkeySecret: {secret}\n", err=True)
    elif sys.stdin.isatty():
        typed = (click.prompt(name, hide_input=True, err=True) for name in ("Key ID", "Key secret"))
        key_id, secret = own.parse("\n".join(typed).encode())
    else:
        key_id, secret = own.parse(sys.stdin.buffer.read(4096))
    console.out(hash_block(HashData.of(key_id, secret)))


@click.command()
@targeted(shown=False)
def schema(target: Target) -> None:
    """Print the manifest's JSON Schema."""
    from reconciler.schema_files import schema_text

    console.out(schema_text("manifest").rstrip())


@click.command()
@targeted(shown=False)
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="[default: any free port]")
def sandbox(target: Target, port: int) -> None:
    """Serve the local stand-in API, for any client. It holds the same keys as --sandbox."""
    from reconciler import files
    from reconciler.sandbox import KEY_ID, KEY_SECRET, ORGANIZATION_ID, Sandbox
    from reconciler.workflow.workspace import sandbox_folder

    legacy = False
    with suppress(Refused):
        legacy = target.manifest_if_any().role_model == "legacy"
    folder = sandbox_folder(target.path)
    try:
        server = Sandbox(folder, port, legacy)
    except OSError as error:
        raise KeyctlError(
            f"cannot start the sandbox on port {port}: {files.reason(error)}."
        ) from None
    with server:
        console.out(
            f"export CLICKHOUSE_API_URL={server.url}\n"
            f"export CLICKHOUSE_ORG_ID={ORGANIZATION_ID}\n"
            f"export CLICKHOUSE_CLOUD_API_KEY={KEY_ID}\n"
            f"export CLICKHOUSE_CLOUD_API_SECRET={KEY_SECRET}"
        )
        console.out(inert(f"The sandbox is serving {folder}. Stop it with Ctrl-C."), err=True)
        threading.Event().wait()
