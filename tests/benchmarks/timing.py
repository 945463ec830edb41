"""Time whole processes, in turn, so that a change in the machine's speed touches all alike."""

import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass

# A child's peak memory starts from its parent's, so a small process stands between the benchmark and the command.
_MEASURE = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print("\\n", time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Timing:
    seconds: float
    cpu: float
    mebibytes: float


def once(commands, folder, env=None):
    """Run commands one after another."""
    figures = []
    os.sync()  # What the last run left to write must not slow this one.
    time.sleep(0.2)
    for command in commands:
        launcher = [sys.executable, "-S", "-c", _MEASURE, *map(str, command)]
        done = subprocess.run(launcher, cwd=folder, env=env, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(f"{command[0]} failed:\n{done.stderr}")
        figures.append([float(word) for word in done.stdout.split()[-3:]])
    seconds, cpu, peak = zip(*figures, strict=True)
    return Timing(sum(seconds), sum(cpu), max(peak) / (1 << 20 if sys.platform == "darwin" else 1 << 10))


def in_turn(contenders, folder, repeats):
    """The median timing of each named list of commands."""
    runs = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, commands in contenders.items():
            runs[name].append(once(commands, folder))
    return {
        name: Timing(*map(statistics.median, zip(*(vars(t).values() for t in found), strict=True)))
        for name, found in runs.items()
    }
