"""The program that Git and ssh run to ask a question. It passes the question on to keyctl.

Its arguments are the path of keyctl's socket and the question. It prints the answer, or exits with
status 1 if there is none. It runs outside the package, so it imports nothing of keyctl.
"""

import json
import os
import socket
import sys


def main() -> int:
    """Forward a prompt from Git or ssh to the running keyctl, and print the user's answer.

    Git and ssh run this script when they need a password, for example. Its arguments are the path
    of keyctl's socket and then the prompt. Return the exit status, which is 1 without an answer.
    """
    if sys.platform == "win32":
        return 1  # Python has no Unix sockets there.

    question = {
        "text": " ".join(sys.argv[2:]),
        # ssh sets this for a yes-or-no question, or for a notice that needs no answer.
        "style": os.environ.get("SSH_ASKPASS_PROMPT", ""),
        "asker_pid": os.getppid(),
    }
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(sys.argv[1])
            connection.sendall(json.dumps(question).encode() + b"\n")
            answer = connection.makefile("rb").readline()
    except OSError:
        return 1

    sys.stdout.buffer.write(answer)
    return 0 if answer else 1


if __name__ == "__main__":
    sys.exit(main())
