"""The decorator for Numba kernels, and their cache, which many ranks share."""

import fcntl
import gc
import hashlib
import inspect
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.extending import intrinsic

from parpde.folders import user_cache
from parpde.inlining import compile_helper
from parpde.profile import timed

_FAST = {"contract", "nsz", "arcp"}  # NaN and infinity keep their meaning, so blow-ups are seen
_GENERATED = "parpde_generated_"


class _Compiler:
    """What this process knows of its own compiling."""

    seconds = 0.0
    depth = 0
    locks = ExitStack()
    holds_lock = False
    may_write_unlocked = True


def compile_seconds() -> float:
    """Wall time that this process has spent compiling, loading or waiting for kernels."""
    return _Compiler.seconds


def set_cache_writer(is_writer: bool) -> None:
    """Say whether this is the one rank that writes the cache where files cannot be locked."""
    _Compiler.may_write_unlocked = is_writer


class _SharedCache(FunctionCache):
    """The first rank to miss a kernel compiles it under a lock; the others wait, then load it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if function.__module__.startswith(_GENERATED):  # its name changes when anything in it does
            self._cache_file._source_stamp = function.__module__
            return
        # Numba notices a change only in the kernel's own file, and not in those of its helpers.
        helpers = (getattr(value, "py_func", None) for value in function.__globals__.values())
        files = {inspect.getfile(helper) for helper in helpers if inspect.isfunction(helper)}
        stats = [Path(name).stat() for name in sorted(files - {inspect.getfile(function)})]
        index = self._cache_file
        index._source_stamp = (index._source_stamp, [(s.st_mtime, s.st_size) for s in stats])

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = self._load(signature, context)
        if found is None and not _Compiler.holds_lock:
            with suppress(OSError):
                path = Path(self.cache_path)
                path.mkdir(parents=True, exist_ok=True)
                lock = _Compiler.locks.enter_context((path / "compile.lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX)
                _Compiler.holds_lock = True
            found = self._load(signature, context)
        return found

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            # Numba's own loading first sets up its whole compiler, which takes a third of a second.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # a damaged cache is only a miss, once its index is cleared
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if _Compiler.holds_lock or _Compiler.may_write_unlocked:
            with suppress(OSError):
                super().save_overload(signature, compiled)


@contextmanager
def _compiling() -> Iterator[None]:
    started = time.perf_counter()
    _Compiler.depth += 1
    was_collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, which the collector would keep scanning
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
        _Compiler.depth -= 1
        if _Compiler.depth == 0:
            _Compiler.locks.close()
            _Compiler.holds_lock = False
            _Compiler.seconds += time.perf_counter() - started


class _WithoutAliases(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.flags.noalias = True
        return super().compile_extra(function)


def _compile(function: Callable[..., Any], fastmath: set[str], **options: Any) -> Any:
    # Without Numba's runtime a kernel cannot allocate, and views cost no reference counting.
    dispatcher = numba.njit(
        fastmath=fastmath, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options
    )(function)
    with suppress(RuntimeError):  # no folder is writable: compile in every run
        dispatcher._cache = _SharedCache(function)
    dispatcher.compile = timed("compiling")(_compiling()(dispatcher.compile))
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop over arrays that the caller owns. It cannot allocate or return arrays."""
    return _compile(function, _FAST)


def reducing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, which lets them use vector instructions."""
    return _compile(function, _FAST | {"reassoc"})


def disjoint_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose results share no memory with its other arrays. The compiler need not check
    that, so it vectorises even a loop that reads dozens of rows.
    """
    return _compile(function, _FAST, pipeline_class=_WithoutAliases)


def pasted(function: Callable[..., Any]) -> Any:
    """A helper that returns a view, which a compiled one cannot: its body goes into its callers."""
    return numba.njit(inline="always")(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into the kernels that call it; Python cannot call it."""
    return _inline(function, _FAST)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that rounds each operation as it is written, as NumPy does."""
    return _compile(function, set())


def exact_inline(function: Callable[..., Any]) -> Any:
    """The same for a helper."""
    return _inline(function, set())


def _inline(function: Callable[..., Any], fastmath: set[str]) -> Any:
    return compile_helper(function, fastmath=fastmath, error_model="numpy", _nrt=False)


def _picker(test: str) -> Any:
    def build(_: Any, builder: Any, __: Any, pair: Any) -> Any:
        flags = ("nnan", "nsz")
        return builder.select(builder.fcmp_ordered(test, *pair, flags=flags), *pair, flags=flags)

    def pick(_: Any, a: Any, b: Any) -> Any:
        return numba.float64(numba.float64, numba.float64), build

    return intrinsic(pick)


# For kernels. Unlike min and max, these let a search for an extreme use vector instructions. Of a
# NaN they may give either operand, so a kernel must notice one in another way, as by a sum.
lesser, greater = _picker("<"), _picker(">")


def generated(source: str, helpers: Mapping[str, Any]) -> Any:
    """The module of `source`, which sees `helpers` and this file's decorators.

    Its kernels are cached in the user's folder, by a digest of the source and the helpers' files.
    The source is written there too, as Numba wants a file, but it is never read back.
    """
    origins = [(name, _origin(helper)) for name, helper in sorted(helpers.items())]
    digest = hashlib.sha256(repr((source, origins, _file_digest(__file__))).encode())
    name = _GENERATED + digest.hexdigest()[:24]
    if name not in sys.modules:
        path = Path(numba.config.CACHE_DIR or user_cache()) / "kernels" / f"{name}.py"
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8") as file:
                file.write(source)
        module = ModuleType(name)
        decorators = (kernel, reducing_kernel, exact_kernel, inline, exact_inline, pasted)
        vars(module).update({d.__name__: d for d in decorators}, **helpers)
        exec(compile(source, str(path), "exec"), vars(module))
        sys.modules[name] = module  # where Numba looks when it loads a kernel
    return sys.modules[name]


def _origin(helper: Any) -> str:
    """Text that changes when a function's code does, or a constant's value."""
    function = inspect.unwrap(getattr(helper, "py_func", helper))
    if not inspect.isfunction(function):
        return helper.__name__ if inspect.ismodule(helper) else repr(helper)
    home = function.__module__
    version = home if home.startswith(_GENERATED) else _file_digest(inspect.getfile(function))
    return f"{function.__qualname__} {version}"


@cache
def _file_digest(name: str) -> str:
    return hashlib.sha256(Path(name).read_bytes()).hexdigest()
