"""The command line: one file for each command, which imports what it needs when it runs."""

import gc
import io
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from reconciler.cli import (
    apply,
    audit,
    check,
    console,
    destroy,
    drift,
    import_,
    init,
    plan,
    revoke,
    rotate,
    sandbox,
    schema,
    state,
    status,
    validate,
)
from reconciler.cli.hash import hash_
from reconciler.core.errors import Interrupted, KeyctlError, Refused
from reconciler.version import __version__


class _InOrderOfUse(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrderOfUse,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="keyctl", message="%(prog)s %(version)s")
def keyctl() -> None:
    """ClickHouse Cloud API keys as code.

    \b
    Credentials: CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET.
    No account?  Add --sandbox to any command.
    Exit status: 0 success, 1 error, 2 changes, drift, alarms or findings, 130 interrupted.
    """


for _command in (
    *(init.init, validate.validate, plan.plan, apply.apply, rotate.rotate, check.check),
    *(revoke.revoke, status.status, drift.drift, audit.audit, import_.import_, destroy.destroy),
    *(state.state, hash_, schema.schema, sandbox.sandbox),
):
    keyctl.add_command(_command)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        return int(keyctl.main(arguments, standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()  # Its own status would be 2, which a pipeline reads as drift.
    except (click.Abort, KeyboardInterrupt, Interrupted):
        console.error("interrupted.")
        return console.INTERRUPTED
    except Refused as error:
        console.diagnose(error.diagnostics)
    except (KeyctlError, OSError) as error:
        console.error(str(error))
    except Exception:
        import traceback

        console.error(f"keyctl has a bug. Please report it.\n{traceback.format_exc()}")
    return 1


def main() -> NoReturn:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    # Imports and parsing make many objects and little garbage. Collecting them, during the run
    # and again at exit, is about a tenth of a plan's time.
    gc.set_threshold(100_000)
    status = run()
    gc.freeze()
    sys.exit(status)
