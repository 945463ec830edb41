"""Time swarp-clip beside SWarp and other peers. docs/speed.md holds the results and explains each case."""

import argparse
import compileall
import contextlib
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks import drizzling, many_masks, many_stars, serial
from benchmarks.datasets import CHIP, dataset, survey, weight_of
from benchmarks.timing import in_turn, once
from support import BIN, ROOT
from support.cluster import LocalCluster

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
RELEASE = "6ef94d4"  # Version 0.1.0.
PRODUCTS = ["-PSFOUT_NAME", "c.psf", "-RMSOUT_NAME", "r.fits", "-FLAGOUT_NAME", "f.fits"]


def row(work, result):
    print(f"| {work} | {result} |", flush=True)


class Bench:
    def __init__(self, root, repeats):
        self.root, self.repeats, self.folder = root, repeats, root / "out"
        self.folder.mkdir(parents=True, exist_ok=True)

    def arguments(self, name, combine="CLIPPED"):
        images = dataset(self.root, name)
        weights = self.folder / f"{name}.weights"
        weights.write_text("".join(f"{weight_of(image)}\n" for image in images))
        return [*images, "-WEIGHT_TYPE", "MAP_WEIGHT", "-WEIGHT_IMAGE", f"@{weights}", "-COMBINE_TYPE", combine]

    def ours(self, name="plain", *extra, combine="CLIPPED"):
        return [BIN / "swarp-clip", *self.arguments(name, combine), *extra]

    def swarp(self, name="plain", threads=None, combine="CLIPPED"):
        names = ["-IMAGEOUT_NAME", "swarp.fits", "-WEIGHTOUT_NAME", "swarp.weight.fits", "-VERBOSE_TYPE", "QUIET"]
        options = ["-NTHREADS", threads or self.best_threads, "-CLIP_WRITELOG", "Y"]
        return ["SWarp", *self.arguments(name, combine), *names, *options]

    def time(self, **contenders):
        return in_turn(contenders, self.folder, self.repeats)

    @functools.cached_property
    def best_threads(self):
        counts = sorted({1, max(CORES // 2, 1), CORES, 2 * CORES})
        seconds = {count: once([self.swarp(threads=count)], self.folder).seconds for count in counts}
        row("SWarp by number of threads", ", ".join(f"{count}: {time:.1f} s" for count, time in seconds.items()))
        return min(seconds, key=seconds.get)

    def against_swarp(self, work, name, combine="CLIPPED"):
        ours = [self.ours(name, combine=combine)]
        once(ours, self.folder)  # Compiles, and fills the page cache.
        found = self.time(ours=ours, swarp=[self.swarp(name, combine=combine)])
        us, them = found["ours"], found["swarp"]
        ratio = f"**{them.seconds / us.seconds:.1f}x**"
        row(work, f"{us.seconds:.2f} s and {us.mebibytes:.0f} MiB; SWarp {them.seconds:.1f} s; {ratio}")

    def main(self):
        self.against_swarp("10 frames, CLIPPED, with the outlier table", "plain")

    def _released_library(self):
        """The release, unpacked from the history."""
        folder = self.root / RELEASE
        if not folder.exists():
            folder.mkdir()
            archive = subprocess.run(
                ["git", "archive", RELEASE, "lib", "tools"], cwd=ROOT, capture_output=True, check=True
            )
            subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
            (folder / "tools").rename(folder / "lib" / "swarpclip" / "tools")
            compileall.compile_dir(folder, quiet=1)
        return folder / "lib"

    def _released(self, *arguments):
        library = str(self._released_library())
        start = f"import sys; sys.path.insert(0, {library!r}); from swarpclip.tools.swarp_clip import main"
        return [sys.executable, "-c", f"{start}; main()", *arguments]

    def release(self):
        frames = dataset(self.root, "plain")
        (self.folder / "maps.conf").write_text("WEIGHT_TYPE MAP_WEIGHT\n")
        work = {
            "T, the clipped stack of release 0.1.0": [self._released(*self.arguments("plain"))],
            "The clipped stack": [self.ours()],
            "FILTERED": [self.ours(combine="FILTERED")],
            "FILTERED with PSF, RMS and flags": [self.ours("plain", *PRODUCTS, combine="FILTERED")],
            "`matchframes`": [[BIN / "matchframes", *frames, "-c", "maps.conf", "-o", "heads"]],
            "`psfhomtest` from frames": [[BIN / "psfhomtest", *frames, "-c", "maps.conf", "--A", 1]],
        }
        for commands in work.values():
            once(commands, self.folder)
        found = self.time(**work)
        unit = next(iter(found.values())).seconds
        for name, each in found.items():
            row(name, f"{each.seconds:.2f} s and {each.mebibytes:.0f} MiB; **{each.seconds / unit:.2f} T**")

    def variants(self):
        self.against_swarp("Rotated by 30 degrees", "turned30")
        self.against_swarp("Rotated by 90 degrees", "turned90")
        self.against_swarp("Rice-compressed", "rice")
        self.against_swarp("MEDIAN", "plain", "MEDIAN")

    def deep(self):
        self.against_swarp("100 frames deep", "deep")

    def chain(self):
        maskmap = [BIN / "maskmap", "clipped.tab", "--output-dir", "masks"]
        final = self.ours("plain", "-MASK_SUFFIX", ".mask.fits", "-MASK_DIR", "masks", combine="WEIGHTED")
        once([self.ours(), [*maskmap, "--paper"], maskmap, final], self.folder)
        found = self.time(
            chain=[self.ours(), maskmap, final], swarp=[self.swarp()], paper=[[*maskmap, "--paper"]], all=[maskmap]
        )
        chain, swarp = found["chain"].seconds, found["swarp"].seconds
        row("Clip, masks and final stack", f"{chain:.2f} s; one SWarp run {swarp:.1f} s; **{swarp / chain:.1f}x**")
        row(
            "`maskmap` per frame",
            f"{found['paper'].seconds / 10:.3f} s with `--paper`; {found['all'].seconds / 10:.3f} s with everything",
        )

    def threads(self):
        once([self.ours()], self.folder)
        start = self.ours("tiny")  # The same command on frames of almost no pixels.
        found = self.time(
            one=[self.ours("plain", "-NTHREADS", 1)], two=[self.ours("plain", "-NTHREADS", 2)], start=[start]
        )
        one, two, idle = (found[name].seconds for name in ("one", "two", "start"))
        each = 1e9 * (one - idle) / (10 * CHIP[0] * CHIP[1])
        row(
            "Two threads against one, start-up aside",
            f"{one:.2f} s, {two:.2f} s, start-up {idle:.2f} s; **{(one - idle) / (two - idle):.2f}x**",
        )
        row("Per input pixel and core", f"{each:.1f} ns")
        sets = functools.partial(dataset, self.root)
        for work, result in serial.rows(self.folder, self.repeats, sets, self._released_library(), idle):
            row(work, result)

    def many(self):
        for module in (many_stars, many_masks):
            for work, result in module.rows(self.folder, self.repeats):
                row(work, result)

    def memory(self):
        (self.folder / "maps.conf").write_text("WEIGHT_TYPE MAP_WEIGHT\n")
        for name in ("plain", "deep", "wide"):
            frames = [*dataset(self.root, name), "-c", "maps.conf"]
            commands = {
                "swarp-clip": self.ours(name),
                "maskmap": [BIN / "maskmap", "clipped.tab", "--output-dir", f"masks-{name}"],
                "FILTERED with PSF, RMS and flags": self.ours(name, *PRODUCTS, combine="FILTERED"),
                "matchframes": [BIN / "matchframes", *frames, "-o", f"heads-{name}"],
                "psfhomtest": [*many_stars.PSFHOMTEST, *frames, "--A", 1],
            }
            found = {tool: once([command], self.folder) for tool, command in commands.items()}
            row(f"The set {name}", "; ".join(f"{k} {t.seconds:.1f} s, {t.mebibytes:.0f} MiB" for k, t in found.items()))
            shutil.rmtree(self.folder / f"masks-{name}")

    def start(self):
        tools = {
            f"{tool} {flag}": [[BIN / tool, flag]]
            for tool in ("swarp-clip", "maskmap", "psfhomtest", "matchframes")
            for flag in ("--help", "--version")
        }
        row(
            "`--help` and `--version`, slowest of the four tools",
            f"{max(t.seconds for t in self.time(**tools).values()):.2f} s",
        )
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"SWARPCLIP_CACHE_DIR": cache}
            for name, command in (
                ("swarp-clip", self.ours()),
                ("maskmap", [BIN / "maskmap", "clipped.tab", "--output-dir", "masks"]),
            ):
                first, second = (once([command], self.folder, env).seconds for _ in range(2))
                row(f"Compilation in the first run of `{name}`", f"{first - second:.1f} s")

    def survey(self):
        stack = [BIN / "swarp-clip", *survey(self.root), "-WEIGHT_TYPE", "MAP_WEIGHT", "-IMAGE_SIZE", 10000]
        row("1,000 chips: planning alone", f"{once([[*stack, '-HEADER_ONLY', 'Y']], self.folder).seconds:.1f} s")
        with tempfile.TemporaryDirectory() as folder, contextlib.closing(LocalCluster(Path(folder))) as cluster:
            for _ in range(2):
                cluster.add_worker()
            once([self.ours("tiny", "-SCHEDULER", cluster.address, combine="FILTERED")], self.folder)
            for combine in ("FILTERED", "CLIPPED"):
                before = cluster.cpu()
                found = once([[*stack, "-COMBINE_TYPE", combine, "-SCHEDULER", cluster.address]], self.folder)
                scheduler, *workers = (b - a for a, b in zip(before, cluster.cpu(), strict=True))
                row(
                    f"1,000 chips on two workers, {combine}",
                    f"{found.seconds:.0f} s; CPU of the workers {sum(workers):.0f} s, of the scheduler {scheduler:.1f} "
                    f"s, of the calling process {found.cpu:.1f} s, **{found.cpu / sum(workers):.1%}**; "
                    f"{found.mebibytes:.0f} MiB here, and {max(cluster.peak_mebibytes()[1:]):.0f} in a worker",
                )
        row("Their outlier table", f"{(self.folder / 'clipped.tab').stat().st_size / 1e6:.0f} MB")

    def _peer(self, name):
        return [sys.executable, Path(__file__).with_name("peers.py"), name, "coadd.fits", *dataset(self.root, "plain")]

    def floor(self):
        found = self.time(ours=[self.ours()], floor=[self._peer("floor")])
        ours, floor = found["ours"].seconds, found["floor"].seconds
        row("Only reading the inputs and writing the outputs", f"{floor:.2f} s; we take {ours / floor:.1f} times that")

    def peers(self):
        for name in ("drizzle", "reproject"):
            found = self.time(ours=[self.ours()], peer=[self._peer(name)])
            ours, peer = found["ours"].seconds, found["peer"].seconds
            row(
                f"{name}, weighted mean only",
                f"{peer:.1f} s and {found['peer'].mebibytes:.0f} MiB; **{peer / ours:.0f}x**",
            )

    def drizzle(self):
        for work, result in drizzling.rows(self.folder, self.repeats):
            row(work, result)


QUICK = ["main", "release", "chain", "threads", "start", "floor", "drizzle"]
SLOW = ["variants", "deep", "memory", "many", "peers", "survey"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"all, or some of {QUICK} (the default) and {SLOW}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "bench", help="needs 1 GB; 25 GB for all")
    options = parser.parse_args()
    cases = QUICK + SLOW if options.cases == ["all"] else options.cases or QUICK
    if unknown := set(cases) - {*QUICK, *SLOW}:
        parser.error(f"no such case: {', '.join(unknown)}")
    if not shutil.which("SWarp"):
        parser.error("SWarp is not installed (on Debian: apt-get install swarp)")
    bench = Bench(options.folder.resolve(), options.repeats)
    print(f"| Work ({CORES} cores, medians of {options.repeats}) | Result |\n|---|---|")
    for case in cases:
        getattr(bench, case)()
