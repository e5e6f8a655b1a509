"""Runs Git."""

import copy
import os
import re
import subprocess
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from reconciler.core import platform
from reconciler.core.errors import KeyctlError
from reconciler.core.masking import MASK, mask, quote_masked
from reconciler.system import files, git_prompts, processes, programs, terminal
from reconciler.system.background import in_background
from reconciler.system.ci import has_sign_of_ci
from reconciler.system.git_failures import Failure, as_one_line, classify_failure

TIMEOUT = 120  # In seconds. The time in which the user answers a question does not count.
_SECONDS_BETWEEN_LOOKS_FOR_QUESTION = 0.02
_SECONDS_TO_CLEAN_UP = 1
_FAILURES_OF_CREDENTIALS = (Failure.ACCESS, Failure.SIGNING)
# Git hides a URL's password in its messages, but not a token that stands in for the user's name.
_LOGIN_IN_WEB_URL = re.compile(r"(https?://)[^/\s]+@", re.IGNORECASE)
Settings = Sequence[tuple[str, str]]  # Git's configuration, as names and values.
# keyctl's work in a repository must not set off the user's hooks, or Git's housekeeping.
_NO_SIDE_EFFECTS = (
    ("core.hooksPath", os.devnull),
    ("gc.auto", "0"),
    ("maintenance.auto", "false"),
)
# Git sets these for a hook. They make Git use the hook's repository, in whichever folder it runs.
_REPOSITORY_VARIABLES = (
    "GIT_DIR",
    "GIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_COMMON_DIR",
    "GIT_OBJECT_DIRECTORY",
)


class GitError(KeyctlError):
    """Git could not be run, or a Git command failed."""

    def __init__(self, message: str, failure: Failure = Failure.OTHER) -> None:
        super().__init__(message)
        self.failure = failure


class Git:
    """Runs Git commands in one folder."""

    def __init__(self, folder: Path, settings: Settings = ()) -> None:
        """Prepare to run Git with extra settings, and without hooks or housekeeping."""
        self._folder = folder
        self._timeout: float = TIMEOUT
        self._ignored_variables: Collection[str] = ()
        self._environment = {
            "GIT_LITERAL_PATHSPECS": "1",
            "LANGUAGE": "en",  # keyctl tells Git's failures apart by their English wording.
        }
        self._environment.update(_config_variables([*_NO_SIDE_EFFECTS, *settings]))

    @cached_property
    def remote(self) -> str:
        """The remote for the team's repository: `origin`, unless `keyctl.remote` names another."""
        name = self.ask("config", "keyctl.remote")
        if not name:
            return "origin"
        if name.startswith("-") or name not in self("remote").splitlines():
            # The value is not shown, because it may be a URL with a token in it.
            raise GitError(
                "the Git setting keyctl.remote names no remote of this clone. Set it to one of "
                "the names that `git remote` lists."
            )
        return name

    def with_remote(self, remote: str) -> "Git":
        """Return a copy that takes this remote, a name or a URL, for the team's repository."""
        redirected_git = copy.copy(self)
        redirected_git.remote = remote
        return redirected_git

    def with_timeout(self, seconds: float) -> "Git":
        """Return a copy that gives up on a command after this long."""
        impatient_git = copy.copy(self)
        impatient_git._timeout = seconds
        return impatient_git

    def without_inherited_repository(self) -> "Git":
        """Return a copy that uses its folder's repository, even if GIT_DIR names another one."""
        independent_git = copy.copy(self)
        independent_git._ignored_variables = _REPOSITORY_VARIABLES
        return independent_git

    def raw(self, *arguments: str, stdin: bytes = b"", **variables: str) -> bytes:
        """Run a Git command with extra environment variables, and return its output as bytes.

        Raise GitError if the command fails.
        """
        environment = self._environment_with(variables)

        # The relay passes Git's password prompts on to the user, and remembers the answers.
        with git_prompts.relaying_questions() as relay:
            if relay:
                environment |= relay.variables()
            try:
                process = self._start(arguments, environment)
                output, errors = _wait_for_output(process, stdin, self._timeout, relay)
            except OSError as error:
                raise GitError(f"cannot run git: {files.reason(error)}.") from None
            except subprocess.TimeoutExpired:
                raise GitError(f"`git {arguments[0]}` timed out.", Failure.TIMEOUT) from None

        if process.returncode == 0:
            return output
        git_error = _error_of_command(arguments[0], process.returncode, errors or output)
        if relay and git_error.failure in _FAILURES_OF_CREDENTIALS:
            relay.forget_answers()  # The password may be wrong, so ask the user again next time.
        raise git_error

    def _environment_with(self, variables: dict[str, str]) -> dict[str, str]:
        """Return the environment in which a Git command runs, with `variables` added."""
        environment = os.environ | self._environment | git_prompts.prompt_variables() | variables
        for name in self._ignored_variables:
            environment.pop(name, None)
        return environment

    def _start(
        self, arguments: Sequence[str], environment: dict[str, str]
    ) -> subprocess.Popen[bytes]:
        """Start Git in a process group of its own, which Ctrl-C and a job's cancellation miss.

        Either would otherwise cut a push short.
        """
        try:
            return subprocess.Popen(
                [_git_program(), *arguments],
                cwd=self._folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                **processes.own_group_options(),
            )
        except FileNotFoundError as error:  # Git is not installed, or the folder is gone.
            raise GitError(f"cannot run git: {files.reason(error)}.", Failure.NOT_THERE) from None

    def __call__(self, *arguments: str, stdin: bytes = b"", **variables: str) -> str:
        """Run a Git command, and return its output as text without the final newline."""
        output = self.raw(*arguments, stdin=stdin, **variables)
        return os.fsdecode(output).removesuffix("\n")

    def ask(self, *arguments: str) -> str | None:
        """Run a Git command and return its output, or None if what it asks about does not exist.

        Outside a repository, or without Git, nothing exists. Any other failure raises GitError, so
        that a checkout which Git refuses to read is not taken for an empty one.
        """
        try:
            return self(*arguments)
        except GitError as error:
            if error.failure is Failure.NOT_THERE:
                return None
            raise

    def mentions(self, texts: Collection[str], *revisions: str) -> Iterator[tuple[str, str]]:
        """Search the manifests and state files for `texts`, and yield (file name, text) per match.

        The search covers `revisions`, or the checkout if none are given. A search for key IDs, for
        example, shows whether another manifest in the repository manages those keys.
        """
        root_folder = self.ask("rev-parse", "--show-toplevel") or self._folder
        git_at_root = Git(Path(root_folder))
        if not texts:
            return

        patterns = [f"-e{text}" for text in texts]
        where_to_search = revisions or ("--untracked",)

        # Search for literal text (-F), skip binary files (-I), and print only the match (-o). Each
        # line of output is a file's name, a NUL (-z), and the text that matched.
        output = git_at_root.ask("grep", "-z", "-I", "-o", "-F", *patterns, *where_to_search) or ""
        for line in output.splitlines():
            file_name, _, text = line.partition("\0")
            if _may_be_manifest_or_state(file_name):
                yield file_name, text


def _git_program() -> str:
    """Return the name or the path by which to start Git.

    Windows would look for a bare name in the current folder first, where a pull request can put a
    git.exe. So there the result is a whole path, and FileNotFoundError means that PATH has no Git.
    """
    if not platform.IS_WINDOWS:
        return "git"

    program = programs.find_program("git.exe")
    if program is None:
        raise FileNotFoundError(0, "it is not on PATH")
    return program


def _error_of_command(command: str, exit_status: int, error_output: bytes) -> GitError:
    """Return the error for a failed Git command, which quotes Git's own reason."""
    # Hide the login in a URL such as https://TOKEN@host, because it may be a secret.
    reason = _LOGIN_IN_WEB_URL.sub(rf"\1{MASK}@", error_output.decode(errors="replace"))
    message = f"`git {command}` failed: {quote_masked(as_one_line(mask(reason)))}."
    failure = classify_failure(exit_status, reason)
    # A CI job never has anyone to ask for a password, so this hint is only for other runs.
    if failure in _FAILURES_OF_CREDENTIALS and not terminal.has_person() and not has_sign_of_ci():
        message += (
            " Without a terminal, Git cannot ask for a passphrase or a password. If it needs one, "
            "use an agent, such as ssh-agent, or a credential helper."
        )
    if failure is Failure.CERTIFICATE:
        message += (
            " Git has its own TLS settings. If your company has its own certificate authority, add "
            "it to the system's trust store, or set GIT_SSL_CAINFO or Git's http.sslCAInfo to a "
            "PEM file that holds it."
        )
    return GitError(message, failure)


def _wait_for_output(
    process: subprocess.Popen[bytes], stdin: bytes, timeout: float, relay: git_prompts.Relay | None
) -> tuple[bytes, bytes]:
    """Wait for a Git process to end, and return what it wrote to stdout and stderr.

    `relay` passes Git's password prompts on to the user. After a timeout or Ctrl-C, end the process
    together with its helpers, such as ssh. They would otherwise go on waiting for a remote that
    does not answer.
    """
    try:
        return _communicate_and_answer(process, stdin, timeout, relay)
    except BaseException:
        _end_with_helpers(process)
        raise


def _communicate_and_answer(
    process: subprocess.Popen[bytes], stdin: bytes, timeout: float, relay: git_prompts.Relay | None
) -> tuple[bytes, bytes]:
    """Do what `process.communicate` does, while `relay` passes password prompts on to the user.

    The time that the user takes to answer does not count towards the timeout.
    """
    output = in_background(lambda: process.communicate(stdin))
    seconds_waited = 0.0
    while seconds_waited < timeout:
        if relay:
            relay.answer_waiting_question()

        started_at = time.monotonic()
        futures.wait([output], _SECONDS_BETWEEN_LOOKS_FOR_QUESTION)
        if output.done():
            return output.result()
        seconds_waited += time.monotonic() - started_at
    raise subprocess.TimeoutExpired(process.args, timeout)


def _end_with_helpers(process: subprocess.Popen[bytes]) -> None:
    """End a Git process and every process that it has started."""
    processes.ask_to_end(process, _SECONDS_TO_CLEAN_UP)  # This lets Git remove its lock files.
    processes.kill_with_children(process)  # A helper may ignore the request.


def _config_variables(settings: Settings) -> dict[str, str]:
    """Return the environment variables that add these settings to Git's configuration.

    Settings go through the environment so that a token among them is in no argument list. They
    are numbered after any settings that the user's own environment passes in the same way.
    """
    variables = {}
    count = int(os.environ.get("GIT_CONFIG_COUNT") or 0)
    for name, value in settings:
        variables[f"GIT_CONFIG_KEY_{count}"] = name
        variables[f"GIT_CONFIG_VALUE_{count}"] = value
        count += 1
    variables["GIT_CONFIG_COUNT"] = str(count)
    return variables


def _may_be_manifest_or_state(file_name: str) -> bool:
    is_copy_of_unsaved_state = ".errored." in file_name
    return file_name.endswith((".yaml", ".yml", ".state.json")) and not is_copy_of_unsaved_state


def ignored_files(paths: Iterable[Path]) -> Iterator[Path]:
    """Yield each of the paths that exists and that Git ignores, so that `git add` would skip it.

    If Git cannot read the checkout, nothing is yielded. `git add` then tells the user why.
    """
    existing_paths = sorted(path for path in paths if path.exists())
    for path in existing_paths:
        git = Git(path.parent)
        with suppress(GitError):
            if git("ls-files", "--others", "--ignored", "--exclude-standard", path.name):
                yield path
