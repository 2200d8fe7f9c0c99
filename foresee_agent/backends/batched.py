"""Running a packed function on many rows of arguments, in one native call on several threads.

Each row runs the code of a single call, so its results are that call's bit for bit.
"""

import ctypes
import functools
import hashlib
import warnings
from typing import Any

import numpy as np

from foresee_agent.backends import library_cache, toolchain
from foresee_agent.backends.native import Native, _aligned
from foresee_agent.backends.packed import Packed

# Rows differ a hundredfold in their work, so each thread takes the next when it is free. The threads
# end with the call, so that a process can fork.
_SOURCE = """
#include <pthread.h>
#include <stdint.h>

typedef void Run(const double *, const double *, double *, double *);
typedef struct { double *first; int64_t stride; } Rows;
typedef struct {
  Run *run;
  const double *numbers;
  Rows given, results, work;
  const int64_t *rows;
  int64_t count, next_row, next_thread;
} Batch;

static void *drain(void *shared) {
  Batch *b = shared;
  int64_t k, thread = __atomic_fetch_add(&b->next_thread, 1, __ATOMIC_RELAXED);
  while ((k = __atomic_fetch_add(&b->next_row, 1, __ATOMIC_RELAXED)) < b->count)
    b->run(b->numbers, b->given.first + b->rows[k] * b->given.stride,
           b->results.first + b->rows[k] * b->results.stride,
           b->work.first + thread * b->work.stride);
  return 0;
}

__attribute__((visibility("default")))
void run_rows(Run *run, const double *numbers, const Rows *arrays, const int64_t *rows,
              int64_t count, int64_t threads) {
  Batch b = {run, numbers, arrays[0], arrays[1], arrays[2], rows, count, 0, 0};
  pthread_t others[threads];
  pthread_attr_t options;
  int64_t started = 0;
  pthread_attr_init(&options);
  pthread_attr_setstacksize(&options, 8 << 20);  /* a main thread's; macOS and musl give less */
  /* If the system refuses a thread, the others do its share. */
  while (started + 1 < threads && started + 1 < count
         && !pthread_create(others + started, &options, drain, &b))
    started++;
  drain(&b);
  while (started) pthread_join(others[--started], 0);
  pthread_attr_destroy(&options);
}
"""
_LINE = 8  # doubles in a cache line, on which each row starts


class _Rows(ctypes.Structure):
    _fields_ = [("first", ctypes.c_void_p), ("stride", ctypes.c_int64)]


class Batched:
    """`program` on `count` rows. Fill `given`, call it, and read `results`, both packed.

    On the JAX backend the rows run one after another, since a mapped program would round otherwise.
    """

    def __init__(
        self, program: Packed, count: int, sizes: tuple[int, int], threads: int = 1
    ) -> None:
        """`sizes` are those of the packed arguments and results."""
        self._recipe = program, count, sizes, threads
        self._hot, self._threads = program._run, min(threads, count)
        native: Any = self._hot._run
        self._driver = _driver(toolchain.find()) if isinstance(native, Native) else None
        slack = native.entry.slack if self._driver else 0
        self.given, self.results = (_rows(count, size, slack) for size in sizes)
        if self._driver:
            self._numbers = _aligned(len(self._hot._numbers), slack)
            self._numbers[:] = self._hot._numbers
            self._work = _rows(self._threads, native.entry.work, slack)
            arrays = self.given, self.results, self._work
            self._pointers = (
                ctypes.cast(native._run, ctypes.c_void_p),
                self._numbers.ctypes.data,
                (_Rows * 3)(*(_Rows(a.ctypes.data, a.strides[0] // a.itemsize) for a in arrays)),
            )

    def __call__(self, chosen: np.ndarray) -> None:
        """Run the rows where `chosen` is true. The others keep their results."""
        rows = np.arange(len(self.given), dtype=np.int64)[chosen]
        if self._driver:
            self._driver(*self._pointers, rows.ctypes.data, len(rows), self._threads)
            return
        for row in rows:
            self.results[row] = self._hot(self.given[row])

    def __reduce__(self) -> tuple[Any, ...]:
        """Pointers cannot be copied, so a copy has buffers of its own."""
        return Batched, self._recipe, (self.given, self.results)

    def __setstate__(self, arrays: tuple[np.ndarray, np.ndarray]) -> None:
        self.given[:], self.results[:] = arrays


def _rows(count: int, size: int, slack: int) -> np.ndarray:
    stride = -(-(size + slack + 1) // _LINE) * _LINE
    return _aligned(count * stride, 0).reshape(count, stride)[:, :size]


@functools.cache
def _driver(tools: toolchain.Toolchain) -> Any:
    key = hashlib.sha256(repr((_SOURCE, tools.identity)).encode()).hexdigest()
    if (library := library_cache.load(key)) is None:
        try:
            library = library_cache.add(tools.build([_SOURCE]), 0, 0, 0)
        except (toolchain.ToolchainError, OSError) as error:
            warnings.warn(f"the envs are filtered one by one, since {error}", stacklevel=2)
            return None
        library_cache.name(key, library[1])
    run = library[0].run_rows
    run.argtypes, run.restype = [ctypes.c_void_p] * 4 + [ctypes.c_int64] * 2, None
    return run
