"""Measure the part of a stack that no number of cores can share, and estimate the scaling that it leaves.

A small preloaded library adds up the CPU time that each thread spends between giving up the interpreter's lock and
taking it back. The rest holds the lock. This needs a C compiler, and a Python that is built as a shared library.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys

TIMER = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>
static __thread double since, own;
static double all;
static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}
void *PyEval_SaveThread(void) {
    static void *(*save)(void);
    if (!save) save = dlsym(RTLD_NEXT, "PyEval_SaveThread");
    since = now();
    return save();
}
void PyEval_RestoreThread(void *state) {
    static void (*restore)(void *);
    if (!restore) restore = dlsym(RTLD_NEXT, "PyEval_RestoreThread");
    restore(state);
    double spent = now() - since;
    own += spent, all += spent;
}
double unlocked(int everywhere) { return everywhere ? all : own; }
"""

# The first run loads everything. The second, on frames of almost no pixels, is the start-up that is set aside.
RUNS = """
import ctypes, gc, json, os, sys, time
job = json.loads(sys.argv[1])
sys.path[:0] = job["path"]
gc.set_threshold(100_000)
unlocked = ctypes.PyDLL(os.environ["LD_PRELOAD"]).unlocked
unlocked.restype = ctypes.c_double
import swarpclip
def spent(frames):
    before = time.process_time(), unlocked(1), unlocked(0)
    swarpclip.stack(frames, weight_type="MAP_WEIGHT", nthreads=job["threads"], **job["keywords"])
    return [b - a for a, b in zip(before, (time.process_time(), unlocked(1), unlocked(0)))]
spent(job["frames"])
print(json.dumps([b - a for a, b in zip(spent(job["tiny"]), spent(job["frames"]))]))
"""
FIRST_PASS = 0.2  # Its share of the work, which takes one thread for each frame.


class LockTimer:
    def __init__(self, folder, tiny, repeats):
        self.folder, self.tiny, self.repeats, self.library = folder, list(map(str, tiny)), repeats, folder / "timer.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", self.library], input=TIMER, text=True, check=True)

    def _once(self, job):
        env = os.environ | {"LD_PRELOAD": str(self.library), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-c", RUNS, json.dumps(job)]
        cpu, unlocked, calling = json.loads(subprocess.check_output(command, cwd=self.folder, env=env))
        return cpu, cpu - unlocked, calling

    def measure(self, frames, threads, path=(), **keywords):
        """CPU seconds beyond the start-up: in all, with the lock, and without it in the calling thread."""
        job = {"frames": list(map(str, frames)), "tiny": self.tiny, "threads": threads, "keywords": keywords}
        runs = [self._once(job | {"path": list(map(str, path))}) for _ in range(self.repeats)]
        return [statistics.median(figures) for figures in zip(*runs, strict=True)]


def rows(folder, repeats, sets, released, start):
    """`sets` gives the frames of a data set, `released` is that release's library, and `start` the start-up's time."""
    if not shutil.which("cc"):
        yield "The interpreter's lock", "not measured: there is no C compiler"
        return
    timer, frames = LockTimer(folder, sets("tiny"), repeats), sets("plain")
    cpu, held, _ = alone = timer.measure(frames, 1)
    if held >= cpu:
        yield "The interpreter's lock", "not measured: this Python is not built as a shared library"
        return
    others = {
        "The stack": alone,
        "Release 0.1.0": timer.measure(frames, 1, [released]),
        "Rice-compressed frames": timer.measure(sets("rice"), 1),
        "FILTERED": timer.measure(frames, 1, combine_type="FILTERED"),
    }
    for name, (own, locked, _) in others.items():
        yield f"{name}: CPU time that holds the lock", f"{locked:.3f} of {own:.2f} s; **{locked / own:.1%}**"
    for cores in (8, 32):
        _, locked, calling = timer.measure(frames, cores)
        shared = (cpu - held) * (FIRST_PASS / min(cores, len(frames)) + (1 - FIRST_PASS) / cores)
        seconds = locked + calling + shared
        yield (
            f"Estimate for {cores} cores",
            f"{locked + calling:.2f} s serial and {shared:.2f} s shared, {cpu / seconds:.1f} times one core's speed; "
            f"{start + seconds:.2f} s with the start-up",
        )
