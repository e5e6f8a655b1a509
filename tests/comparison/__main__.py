"""Compare the working tree with a commit, on the situations that the seeded histories reach."""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

from tests.comparison import versions
from tests.comparison.cache import PROBING_CODE, RECORDING_CODE, Cache, hash_of
from tests.comparison.compare import COUNTED, Bench, count_commands, find_difference
from tests.comparison.probes import choose_probes
from tests.comparison.situations import Recorder, Situation
from tests.support.services import ROOT

PROCESSES = multiprocessing.get_context("fork")
# One cause usually shows in many places, so all jobs stop after the first situation that differs.
DIFFERENCE_FOUND = PROCESSES.Event()
MOST_DIFFERENCES_SHOWN = 3
MEMORY_FOLDER = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # Git is faster there.


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.comparison", description=__doc__)
    parser.add_argument("--commit", default="HEAD", help="the commit to compare with")
    parser.add_argument("--histories", type=int, default=6, help="how many seeds, from 0")
    parser.add_argument("--seed", type=int, help="only this seed")
    parser.add_argument("--step", type=int, help="only this step of the seed")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many processes")
    return parser.parse_args()


class Job:
    """Compares a share of the seeds, in one process."""

    def __init__(self, commit, commit_tree, resources):
        temporary = resources.enter_context(tempfile.TemporaryDirectory(dir=MEMORY_FOLDER))
        scratch = Path(temporary).resolve()
        self._commit = commit
        self._recordings = Cache(RECORDING_CODE)
        self._transcripts = Cache(PROBING_CODE)
        self._recorder = resources.enter_context(closing(Recorder()))
        self._bench = resources.enter_context(closing(Bench(scratch)))
        self._old = resources.enter_context(closing(versions.Version(commit_tree)))
        self._new = resources.enter_context(closing(versions.Version(ROOT)))
        self.counts = Counter()
        self.differences = []

    def compare_seed(self, seed, only_step):
        for situation in self._situations(seed):
            if DIFFERENCE_FOUND.is_set():
                return
            if only_step in (None, situation.step):
                self._compare_situation(situation)

    def _situations(self, seed):
        kept = self._recordings.read(f"seed-{seed}")
        if kept:
            return [Situation(*fields) for fields in kept]
        situations, broken_promise = self._recorder.record(seed)
        if broken_promise:
            # The history tests judge that. A difference in what it reached may show the cause.
            print(f"Warning: seed {seed} ended early, on a broken promise: {broken_promise}")
        else:
            self._recordings.write(f"seed-{seed}", situations)
        return situations

    def _compare_situation(self, situation):
        self.counts["situations"] += 1
        for probe, expected in self._transcripts_of_commit(situation).items():
            actual = self._bench.transcript(self._new, situation, probe)
            self.counts += count_commands(expected)
            difference = find_difference(situation, probe, expected, actual)
            if difference:
                self.differences.append(difference)
                DIFFERENCE_FOUND.set()

    def _transcripts_of_commit(self, situation):
        name = f"{self._commit}-{hash_of(situation)}"
        transcripts = self._transcripts.read(name)
        if transcripts is None:
            transcripts = {
                probe: self._bench.transcript(self._old, situation, probe)
                for probe in choose_probes(situation)
            }
            self._transcripts.write(name, transcripts)
        return transcripts


def run_job(commit, commit_tree, seeds, only_step):
    with ExitStack() as resources:
        job = Job(commit, commit_tree, resources)
        for seed in seeds:
            if not DIFFERENCE_FOUND.is_set():
                job.compare_seed(seed, only_step)
        return job.counts, job.differences


def compare(options):
    """Share the seeds among the jobs. Return the counts and the differences of them all."""
    commit = versions.resolve(options.commit)
    seeds = range(options.histories) if options.seed is None else [options.seed]
    shares = [seeds[first :: options.jobs] for first in range(min(options.jobs, len(seeds)))]
    counts, differences = Counter(), []
    with (
        tempfile.TemporaryDirectory() as commit_tree,
        ProcessPoolExecutor(options.jobs, PROCESSES) as pool,
    ):
        versions.export(commit, commit_tree)
        jobs = [pool.submit(run_job, commit, commit_tree, share, options.step) for share in shares]
        for job in jobs:
            job_counts, job_differences = job.result()
            counts += job_counts
            differences += job_differences
    return counts, sorted(differences)


def find_problems(options, counts, differences):
    """Return each reason why the comparison fails."""
    problems = []
    if differences:
        problems.append("The versions differ, so the comparison stopped early.")
    if counts["crashes"] or counts["misuses"]:
        problems.append(
            f"With the commit, {counts['crashes']} commands crashed and {counts['misuses']} were "
            "not understood, so they prove nothing."
        )
    required = COUNTED if options.seed is None else ["commands"]
    missing = [name for name in required if not counts[name]]
    if missing and not differences:
        problems.append(f"Too little was compared: there were no {' and no '.join(missing)}.")
    return problems


def main():
    options = parse_arguments()
    began = time.monotonic()
    counts, differences = compare(options)
    for seed, step, probe, command, diff in differences[:MOST_DIFFERENCES_SHOWN]:
        print(f"Seed {seed}, step {step}, probe `{probe}`:\n$ {command}\n{diff}")
        print(f"To run it again: make compare COMMIT={options.commit} SEED={seed} STEP={step}\n")
    print(
        f"Compared {counts['commands']} commands in {counts['situations']} situations with "
        f"{options.commit}, against the sandbox, in {time.monotonic() - began:.0f} s."
    )
    print("Commands with " + ", ".join(f"{name}: {counts[name]}" for name in COUNTED) + ".")
    problems = find_problems(options, counts, differences)
    print("\n".join(problems) or "The versions agree.")
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
