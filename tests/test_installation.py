"""The package as users get it: from a wheel and from a git URL, outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from support import ROOT, program
from support.frames import write_field

pytestmark = pytest.mark.slow

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_tools_run_from_an_installed_copy(source, tmp_path):
    for name in ("lib", "tools", "man", "pyproject.toml", "README.md"):
        copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
        Path("source").mkdir(exist_ok=True)
        copy(ROOT / name, Path("source", name))
    if source == "wheel":
        call(*PIP, "wheel", *OFFLINE, "./source")
        (target,) = Path().glob("*.whl")
        with zipfile.ZipFile(target) as wheel:
            shipped = {name for name in wheel.namelist() if name.endswith(".py")}
        modules = {str(path.relative_to("source/lib")) for path in Path("source/lib").rglob("*.py")}
        assert shipped == modules | {f"swarpclip/tools/{path.name}" for path in Path("source/tools").glob("*.py")}
    else:
        git = [program("git"), "-C", "source", "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            call(*git, *step)
        target = f"git+file://{tmp_path}/source"
    call(sys.executable, "-m", "venv", "--without-pip", "env")
    call(*PIP, "install", *OFFLINE, "--ignore-installed", "--prefix", "env", target)
    shutil.rmtree("source")
    # The dependencies are borrowed through a plain path, which leaves out the checkout's editable install.
    (site,) = Path("env").glob("lib/python*/site-packages")
    (site / "borrowed.pth").write_text(str(Path(np.__file__).parents[1]))
    python, env = tmp_path / "env/bin/python", {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    assert call(python, "-c", "import swarpclip; print(swarpclip.__file__)", env=env).startswith(str(tmp_path))
    names = write_field(Path("frames"), 3).names
    call(python, "env/bin/swarp-clip", *names, env=env)
    call(python, "env/bin/maskmap", "clipped.tab", env=env)
    assert "psfhomtest" in call(python, "env/bin/psfhomtest", "--help", env=env)
    assert Path("frames/f0.mask.fits").exists()
    assert {path.name for path in Path("env/share/man").glob("*/*")} == {
        path.name for path in (ROOT / "man").glob("*.[15]")
    }
