"""Brings the questions of Git and ssh to the terminal, and remembers the answers.

Git runs without the terminal, so that Ctrl-C cannot cut a push short. Git and ssh then put their
questions to an "askpass" program. keyctl's askpass program passes each question on through a
socket. An apply connects to the remote many times, so keyctl asks for a passphrase only once.
"""

import json
import os
import re
import shlex
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from reconciler.system import askpass, terminal

# These answers stay valid. A one-time code does not, and a wrong PIN would use up a key's attempts.
_HAS_LASTING_ANSWER = re.compile(
    r"^Enter passphrase|^(Username|Password) for |'s password: $|continue connecting"
)
_HAS_PUBLIC_ANSWER = re.compile(r"^Username for |\(yes/no|^Please type 'yes'")
_ADVICE_ON_PASSPHRASE = (
    "keyctl keeps this passphrase in memory until it exits. To not be asked on each run, add the "
    "key to ssh-agent with `ssh-add`."
)
# ssh sets SSH_ASKPASS_PROMPT to one of these styles, unless it wants a line of text.
_NOTICE = "none"
_YES_OR_NO = "confirm"


class _Question(NamedTuple):
    """What Git or ssh wants to know, as the askpass program sends it."""

    text: str
    style: str
    asker_pid: int


class _Person:
    """The user at the terminal, who is asked one question at a time, and none twice."""

    def __init__(self) -> None:
        self._terminal_lock = threading.Lock()
        self._answers_by_question: dict[str, bytes] = {}
        self._times_declined = 0
        self._has_heard_advice = False

    def answer(self, question: _Question, *, wrong_answer: bytes | None) -> bytes | None:
        """Get the user's answer to a prompt from Git or ssh, reusing an earlier answer if possible.

        `wrong_answer` is one that Git or ssh has just rejected, so it is not reused. Return None if
        there is no answer.
        """
        if terminal.is_background_work():  # Background work must not prompt the user.
            return self._earlier_answer(question, other_than=wrong_answer)

        times_declined_before = self._times_declined
        with self._terminal_lock:  # Wait while another thread is asking the user.
            earlier_answer = self._earlier_answer(question, other_than=wrong_answer)
            if earlier_answer is not None:
                return earlier_answer
            if self._times_declined > times_declined_before:
                # The user has just cancelled another thread's prompt, so do not ask again.
                return None
            return self._ask_and_remember(question)

    def forget(self, question: _Question, answer: bytes) -> None:
        """Forget an answer that did not work, unless the user has given a newer one."""
        if self._answers_by_question.get(question.text) == answer:
            self._answers_by_question.pop(question.text, None)

    def _earlier_answer(self, question: _Question, *, other_than: bytes | None) -> bytes | None:
        answer = self._answers_by_question.get(question.text)
        return None if answer == other_than else answer

    def _ask_and_remember(self, question: _Question) -> bytes | None:
        """Ask the user a question, and keep the answer if it can be used again."""
        if question.text.startswith("Enter passphrase") and not self._has_heard_advice:
            self._has_heard_advice = True
            terminal.tell(_ADVICE_ON_PASSPHRASE)

        answer = None
        try:
            answer = _ask_on_terminal(question)
        finally:
            # Count a prompt that the user cancelled, with Ctrl-D (None) or Ctrl-C (an exception).
            # Threads that are waiting to ask see the count change, and give up too.
            if answer is None:
                self._times_declined += 1

        # A passphrase stays valid, for example, but a one-time code does not.
        if answer is not None and _HAS_LASTING_ANSWER.search(question.text):
            self._answers_by_question[question.text] = answer
        return answer


def _ask_on_terminal(question: _Question) -> bytes | None:
    """Show the user a prompt from Git or ssh, and return the typed line. Secrets are not echoed."""
    if question.style == _YES_OR_NO:
        answer = terminal.ask(f"{question.text} (yes/no) ", shows_typing=True)
        return b"no\n" if answer == b"\n" else answer  # ssh would take an empty line for a yes.

    answer_is_public = bool(_HAS_PUBLIC_ANSWER.search(question.text))  # Such as a user name.
    return terminal.ask(question.text, shows_typing=answer_is_public)


_person = _Person()


class Relay:
    """Receives the questions that one Git command and its helpers ask, and answers them."""

    def __init__(self, listener: socket.socket, askpass_program: Path) -> None:
        self._listener = listener
        self._askpass_program = askpass_program
        self._given_answers: dict[_Question, bytes] = {}

    def variables(self) -> dict[str, str]:
        """Return the environment variables that send Git's and ssh's terminal prompts to keyctl.

        Git and ssh can get a password from an "askpass" program instead of the terminal. keyctl
        sets its own program, but prompts that already go to the user's program must keep going
        there.
        """
        users_program = os.environ.get("SSH_ASKPASS")
        if users_program and os.environ.get("SSH_ASKPASS_REQUIRE") in ("prefer", "force"):
            # Only with these values does ssh, like Git, use the user's program at a terminal.
            return {}

        variables = {"SSH_ASKPASS": str(self._askpass_program), "SSH_ASKPASS_REQUIRE": "force"}
        if users_program:
            # Without GIT_ASKPASS, Git falls back on SSH_ASKPASS, which the line above replaces.
            variables["GIT_ASKPASS"] = os.environ.get("GIT_ASKPASS", users_program)
        return variables

    def answer_waiting_question(self) -> None:
        """Pass one waiting prompt from Git or ssh to the user, and send back the answer.

        Return at once if no prompt is waiting on the socket. Otherwise block until it is answered.
        """
        # `accept` raises an OSError if no prompt is waiting. The process that asked may also have
        # died, which leaves a broken connection or incomplete JSON.
        with suppress(OSError, ValueError):
            connection, _ = self._listener.accept()
            connection.setblocking(True)
            with connection, connection.makefile("rb") as stream:
                question = _Question(**json.loads(stream.readline()))
                needs_answer = question.style != _NOTICE
                if needs_answer:
                    connection.sendall(self._answer(question))
                elif not terminal.is_background_work():
                    # Show the notice, such as "touch your security key". Then wait for the
                    # connection to close, which happens once the user has done so.
                    terminal.tell(question.text)
                    stream.read()

    def forget_answers(self) -> None:
        """Have the user asked again next time, because this command's answers did not work."""
        for question, answer in self._given_answers.items():
            _person.forget(question, answer)

    def _answer(self, question: _Question) -> bytes:
        """Get the user's answer to a prompt from Git or ssh, or empty bytes if there is none."""
        # If the same process has asked this before, the answer that it got then must be wrong.
        rejected_answer = self._given_answers.get(question)
        answer = _person.answer(question, wrong_answer=rejected_answer)
        if answer is None:
            return b""
        self._given_answers[question] = answer
        return answer


def is_user_present() -> bool:
    """Return whether someone is at the terminal, and has not turned Git's prompts off."""
    setting = os.environ.get("GIT_TERMINAL_PROMPT", "").lower()
    return setting not in ("0", "false", "no", "off") and terminal.has_person()


def prompt_variables() -> dict[str, str]:
    """Return the environment variables that say whether Git and its helpers may prompt directly."""
    may_ask = is_user_present() and not terminal.is_background_work()
    if may_ask and sys.platform == "win32":
        return {}  # There Git shares the console, and asks its own questions.

    # Even if the user may be asked, Git must not use the terminal itself. keyctl shows Git's
    # prompts on its behalf.
    variables = {"GIT_TERMINAL_PROMPT": "0"}
    if not may_ask:
        variables["GPG_TTY"] = ""  # GnuPG would ask for its passphrase on the terminal named here.
        variables["GCM_INTERACTIVE"] = "never"  # Git Credential Manager would open a window.
        if sys.platform == "win32":
            variables["SSH_ASKPASS_REQUIRE"] = "force"  # ssh would ask on the shared console.
    return variables


@contextmanager
def relaying_questions() -> Iterator[Relay | None]:
    """Within a `with` block, let a Git command's prompts, as for a password, reach the user.

    Yield the relay that passes the prompts on. Yield None if nobody is at the terminal, or if the
    relay cannot be set up.
    """
    with ExitStack() as resources:
        relay = None
        if is_user_present():
            with suppress(OSError):  # Most commands ask nothing, so they can run without a relay.
                relay = _open_relay(resources)
        yield relay


def _open_relay(resources: ExitStack) -> Relay:
    """Set up the channel through which Git and ssh send their password prompts to keyctl.

    Git and ssh run an "askpass" script for each prompt, and the script forwards the prompt to a
    socket on which keyctl listens. Both are in a private temporary folder, which `resources`
    removes when it closes.
    """
    if sys.platform == "win32":
        raise OSError("Python has no Unix sockets on Windows")

    folder = Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="keyctl-")))
    socket_path = str(folder / "socket")
    listener = resources.enter_context(socket.socket(socket.AF_UNIX))
    listener.bind(socket_path)
    listener.listen()
    listener.setblocking(False)

    # -I and -S keep Python from loading any code from the checkout or from other packages.
    command = shlex.join([sys.executable, "-I", "-S", askpass.__file__, socket_path])
    program = folder / "askpass"
    program.write_bytes(os.fsencode(f'#!/bin/sh\nexec {command} "$@"\n'))
    program.chmod(0o700)
    return Relay(listener, program)
