"""What keyctl does with the commands and options that a Terraform user types out of habit.

An option that has the same name in both tools needs no entry here. An option is translated only if
it means the same in both. For anything else, keyctl stops and explains its own way, because a wrong
guess could change keys. No explanation repeats an argument, which might be a secret.
"""

# Each option is written without its dashes. A translation applies only to a command that has the
# resulting option.
TRANSLATED_OPTIONS = {
    "json": "--format=json",
    "refresh=false": "--no-refresh",
}

# These ask for what keyctl does anyway. For example, it never asks for the value of a variable.
REDUNDANT_OPTIONS = frozenset(["input=false", "input=true", "lock=true", "refresh=true"])

# Every command takes these, before or after its name.
NO_COLOUR_OPTIONS = frozenset(["no-color", "no-color=true"])

# click reads each of these as `-f` and the name of a manifest.
OPTIONS_THAT_BEGIN_WITH_F = frozenset(["force", "force-copy", "from-module"])

_ROTATE_OR_REPLACE = (
    "To give a key a new secret while the old secret works for a while, run "
    "`keyctl rotate HANDLE`. To end the old secret at once, run `keyctl apply --replace HANDLE`."
)
_REFRESH = (
    "Every plan reads the live keys. To see what changed outside keyctl, run `keyctl drift`. To "
    "accept such a change, edit the manifest to match it, and run `keyctl apply`."
)
_RENAME = (
    "To rename a handle, change it in the manifest, add `movedFrom: OLD_HANDLE` to its block, and "
    "run `keyctl apply`."
)
_ENVIRONMENTS = (
    "Each environment has its own manifest and state. Start one with `keyctl init -f "
    "staging.yaml`, and pass the same `-f` to each later command."
)
_CREDENTIALS = "keyctl signs in with CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET."
_NO_PLUGINS = "keyctl has no providers or modules, so there is nothing to install or replace."
_VALIDATE = "To check a manifest, run `keyctl validate`."
_PLAN = "To see what a manifest would change, run `keyctl plan`."
_IMPORT = (
    "To adopt an existing key, add `importId: UUID` to the key's block in the manifest, and run "
    "`keyctl apply`. `keyctl import` prints such a block for each key that is not managed yet."
)
_VARIABLES = (
    "A manifest has no variables. Put shared values under `defaults`, and give each environment "
    f"its own manifest, which you choose with `-f`. {_CREDENTIALS}"
)
_MOVE_STATE = (
    "The manifest's `backend` says where the state is. To move the state, save the output of "
    "`keyctl state pull`, change `backend`, and run `keyctl state push FILE`."
)
_LOCK = (
    "keyctl always locks the state before it changes anything, and a plan needs no lock. If a "
    "killed run left a lock behind, run `keyctl state unlock`."
)
_BACKUP = "To back up the state, save the output of `keyctl state pull`."
_TARGET = "To limit the command to one key, pass `--target HANDLE`."

# The names include the group, as in "state mv".
ADVICE_BY_COMMAND = {
    "show": (
        "To see the managed keys, run `keyctl status`. To see what is recorded about them, run "
        "`keyctl state show`. To see pending changes, run `keyctl plan`. No command prints a saved "
        "plan, so read the plan when `keyctl plan --out FILE` saves it. To see it again, repeat "
        "that command without `--out`: if the digest is the same, so is the plan."
    ),
    "taint": _ROTATE_OR_REPLACE,
    "untaint": (
        "keyctl does not mark keys for replacement, so there is no mark to remove. To see whether "
        "a key is about to be replaced, and why, run `keyctl plan`."
    ),
    "refresh": _REFRESH,
    "force-unlock": "To release the lock of a run that was killed, run `keyctl state unlock`.",
    "fmt": f"A manifest is plain YAML, so any YAML formatter works. {_VALIDATE}",
    "workspace": _ENVIRONMENTS,
    "env": _ENVIRONMENTS,
    "stacks": _ENVIRONMENTS,
    "login": _CREDENTIALS,
    "logout": _CREDENTIALS,
    "get": _NO_PLUGINS,
    "modules": _NO_PLUGINS,
    "providers": f"{_NO_PLUGINS} To see the manifest's fields, run `keyctl schema`.",
    "metadata": "To see the manifest's fields, run `keyctl schema`.",
    "console": f"A manifest has no expressions to evaluate. {_PLAN}",
    "graph": f"A manifest declares no dependencies between keys. {_PLAN}",
    "test": "To try a manifest without touching your real keys, run `keyctl apply --sandbox`.",
    "query": "To list the keys that are not managed yet, run `keyctl import`.",
    "state mv": _RENAME,
    "state replace-provider": _NO_PLUGINS,
    "state identities": "To see each key's resource UUID, run `keyctl state list`.",
}

# The names have no dashes. The advice applies only to a command that lacks the option.
ADVICE_BY_OPTION = {
    "destroy": (
        "To delete every managed key, run `keyctl destroy`. To preview that, run "
        "`keyctl plan --destroy`."
    ),
    "refresh": (
        "keyctl always reads the live keys before it changes any. To compare the manifest with "
        "the state alone, run `keyctl plan --no-refresh`."
    ),
    "refresh-only": _REFRESH,
    "var": _VARIABLES,
    "var-file": _VARIABLES,
    "chdir": "To use the manifest in another folder, pass `-f FOLDER/keys.yaml`.",
    "input": "keyctl never asks for the value of a variable. Leave the option out.",
    "compact-warnings": "keyctl prints each warning on one line. Leave the option out.",
    "lock": _LOCK,
    "lock-timeout": _LOCK,
    "exclude": "To leave keys out, name each of the other keys with `--target HANDLE`.",
    "generate-config-out": _IMPORT,
    "backend-config": _MOVE_STATE,
    "migrate-state": _MOVE_STATE,
    "reconfigure": _MOVE_STATE,
    "state-out": _MOVE_STATE,
    "backup": _BACKUP,
    "get": _NO_PLUGINS,
    "plugin-dir": _NO_PLUGINS,
    "lockfile": _NO_PLUGINS,
    "dry-run": f"{_PLAN} To see what the state records, run `keyctl state list`.",
    "raw": (
        "To print the bare secret, pipe `keyctl output HANDLE` into `jq -r .keySecret`. For the "
        "Key ID, use `.keyId`. To set both in a shell, run `keyctl output HANDLE --format env`."
    ),
}

# keyctl has an option of the same name, which would take the value for something else.
ADVICE_BY_MISLEADING_OPTION = {
    "backend=false": f"A manifest needs no set-up before it is checked. {_VALIDATE}",
    "backend=true": (
        "keyctl's `--backend` says where to keep the state, such as git:NAME. Leave the option out."
    ),
}

# This is for a command that is given more arguments than it takes.
ADVICE_BY_COMMAND_WITH_EXTRA_ARGUMENTS = {
    "import": _IMPORT,
    "plan": f"{_TARGET} To choose a manifest, pass `-f FILE`.",
    "destroy": f"{_TARGET} To choose a manifest, pass `-f FILE`.",
    "state list": "To see one key, run `keyctl state show HANDLE`.",
    "state unlock": "It needs no lock ID.",
}
