"""The one decorator through which every kernel is compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit

# Only fused multiply-adds are allowed to the compiler, so that results do not depend on the vector width.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def jit(**options: Any) -> Callable[[Callable], Any]:
    """`numba.njit` with OPTIONS. It caches on disk, or compiles in each process if no folder is writable."""

    def compile_lazily(function: Callable) -> Any:
        try:
            return njit(cache=True, **OPTIONS | options)(function)
        except RuntimeError:  # Numba's "no locator available"
            return njit(**OPTIONS | options)(function)

    return compile_lazily
