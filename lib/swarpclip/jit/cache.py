"""Where compiled kernels are kept, and how they are linked into the process."""

import contextlib
import fcntl
import functools
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

from swarpclip.jit import toolchain
from swarpclip.jit.registry import Signature, helpers
from swarpclip.reporting import log

_SHARED_SOURCES = ("linked.py", "compiler.py", "lowering.py", "lanes.py", "system.py")
_engines: list[Any] = []  # Linked code lives as long as its engine.


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def _processor() -> tuple[str, str]:
    """The name and features to compile for; Numba's variables override the host's."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = "" if name == "generic" else os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            features = _llvm().get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return name or _llvm().get_host_cpu_name(), features


def _machine() -> Any:
    name, features = _processor()
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True)


@functools.cache
def _source_digest(path: str) -> bytes:
    with open(path, "rb") as file:
        return hashlib.sha256(file.read()).digest()


@functools.cache
def _modules_behind(name: str) -> frozenset[str]:
    """A module of kernels, and all that it takes kernels and `@inline` functions from."""
    taken = {
        helpers[item].__module__ for item in vars(sys.modules[name]).values() if callable(item) and item in helpers
    }
    return frozenset({name}).union(*map(_modules_behind, taken - {name}))


def sources_of(function: Callable[..., Any]) -> bytes:
    """What identifies a kernel's code. Call it on import: an upgrade during a run must not file old code as new."""
    shared = [os.path.join(os.path.dirname(__file__), name) for name in _SHARED_SOURCES]
    own = [str(sys.modules[name].__file__) for name in sorted(_modules_behind(function.__module__))]
    return b"".join(map(_source_digest, [*shared, *own]))


def _key(function: Callable[..., Any], facts: object) -> str:
    digest = hashlib.sha256(repr((facts, toolchain.identity())).encode() + sources_of(function))
    return f"{function.__name__}-{digest.hexdigest()[:24]}"


def _file_name(function: Callable[..., Any], signature: Signature) -> str:
    facts = (signature, _processor(), _llvm().llvm_version_info, _llvm().get_process_triple())
    return f"{_key(function, facts)}.kernel"


def _candidates() -> Iterator[str]:
    if chosen := os.environ.get("SWARPCLIP_CACHE_DIR"):
        yield chosen
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    yield os.path.join(home, "swarp-clip")
    # Others can write in the temporary folder, so code is loaded from there only if nobody else could have put it.
    private = os.path.join(os.environ.get("TMPDIR") or "/tmp", f"swarp-clip-{os.getuid()}")
    with contextlib.suppress(OSError):
        os.makedirs(private, mode=0o700, exist_ok=True)
        status = os.lstat(private)
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private


def folder_for(function: Callable[..., Any], facts: object) -> str | None:
    """A writable folder that only this kernel, with these facts about it, uses."""
    for parent in _candidates():
        folder = os.path.join(parent, _key(function, facts))
        with contextlib.suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _read(path: str) -> bytes | None:
    """The stored code, unless it is missing or damaged."""
    try:
        with open(path, "rb") as file:
            checksum, code = file.read(32), file.read()
    except OSError:
        return None
    return code if hashlib.sha256(code).digest() == checksum else None


def _store(path: str, code: bytes) -> None:
    part = f"{path}.{os.urandom(4).hex()}"
    try:
        with open(part, "wb") as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(part, path)
    except OSError:
        with contextlib.suppress(OSError):
            os.unlink(part)


@functools.cache
def _announce(folder: str | None) -> None:
    if folder:
        log.info("compiling for this processor; later runs start at once (cache: %s)", folder)
    else:
        log.warning("compiling on every run, since no cache folder is writable; set SWARPCLIP_CACHE_DIR")


def _compile(function: Callable[..., Any], signature: Signature, folder: str | None) -> bytes:
    _announce(folder)
    from swarpclip.jit.compiler import object_code

    return object_code(function, signature, _machine())


def _code(function: Callable[..., Any], signature: Signature) -> bytes:
    name = _file_name(function, signature)
    for folder in _candidates():
        path = os.path.join(folder, name)
        if code := _read(path):
            return code
        try:
            os.makedirs(folder, exist_ok=True)
            lock = os.open(f"{path}.lock", os.O_WRONLY | os.O_CREAT, 0o666)
        except OSError:
            continue
        try:
            # Of several runs started at once, one compiles. Without locks all do, to the same effect.
            with contextlib.suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            if not (code := _read(path)):
                code = _compile(function, signature, folder)
                if toolchain.is_as_identified():
                    _store(path, code)
            return code
        finally:
            os.close(lock)
    return _compile(function, signature, None)


def address_of(function: Callable[..., Any], signature: Signature) -> int:
    """The entry point of a kernel's machine code, compiled now if no cache has it."""
    code, llvm = _code(function, signature), _llvm()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    if not (address := int(engine.get_function_address("entry"))):
        raise RuntimeError(f"the object file of {function.__name__} could not be linked")
    return address
