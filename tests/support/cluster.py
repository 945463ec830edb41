"""A real Dask cluster on this machine."""

import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path

import psutil

SAYS_WHEN_JOINED = """
import asyncio
def dask_setup(worker):
    async def mark():
        while worker.status.name != "running":
            await asyncio.sleep(0.05)
        open("ready{}", "w").close()
    worker.loop.add_callback(mark)
"""


class LocalCluster:
    """A scheduler and workers, each its own process, listening on loopback only."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self._start("dask_scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        self.address = self.wait(lambda: json.loads((folder / "scheduler.json").read_text())["address"])

    def _start(self, module, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.{module}", "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", *arguments]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.processes.append(subprocess.Popen(command, cwd=self.folder, **quiet))
        return self.processes[-1]

    @staticmethod
    def wait(condition):
        for _ in range(1200):
            with contextlib.suppress(OSError, ValueError):
                if found := condition():
                    return found
            time.sleep(0.1)
        raise TimeoutError("the cluster did not get there")

    def add_worker(self, setup=""):
        """`setup` is Python that runs in the worker as it starts."""
        number = len(self.processes)
        (self.folder / f"setup{number}.py").write_text(setup + SAYS_WHEN_JOINED.format(number))
        worker = self._start(
            "dask_worker", self.address, "--nthreads", "1", "--no-nanny", "--preload", f"setup{number}.py"
        )
        self.wait((self.folder / f"ready{number}").exists)
        return worker

    def cpu(self):
        """Seconds used so far by the scheduler and by each worker."""
        return [sum(psutil.Process(process.pid).cpu_times()[:2]) for process in self.processes]

    def peak_mebibytes(self):
        """The most memory that each has held so far, on Linux."""
        states = (Path(f"/proc/{process.pid}/status").read_text() for process in self.processes)
        return [int(state.partition("VmHWM:")[2].split()[0]) / 1024 for state in states]

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
