"""Compares the working tree with a commit, on the situations that the seeded histories reach.

1. `situations.py` plays a history, and records what the team had before each command.
2. `probes.py` chooses what to run in each situation.
3. `stage.py` sets the situation up again, and writes down all that a command prints and changes.
4. `worker.py` runs the command with one version of keyctl, through its released interfaces.
5. `compare.py` does that for both versions, and reports where their transcripts differ.
"""
