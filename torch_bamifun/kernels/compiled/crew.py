"""Threads that share one kernel's tasks without taking the interpreter's lock.

A kernel of a small fit runs for about 100 microseconds, which is what it costs to wake a thread through Python. So the
helpers wait in compiled code, offering their core to any other process, and go to sleep only after a pause in the work.
"""

import ctypes
import platform
import sys
import threading
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .memory import AXES, WIDTH
from .simd import INT32, INT64, LANES, call, intrinsic, routine

ARGUMENTS, TENSORS = 18, 40  # the most that a kernel can have
NUMBER, TENSOR, SCRATCH, FIELD = range(4)  # what a job's entry is; a field continues the argument before it
# The board: a job's words are read often and written rarely, and each worker's own lie in separate cache lines.
OPEN, JOB, WORKERS, YIELD, PAD, PAD_BYTES, STOP = range(7)
BUSY, OWN = 16, 32
NEXT, VALUES, TABLE = 0, 16, 16 + ARGUMENTS
OWN_SIZE = -(-(TABLE + TENSORS * WIDTH) // 16) * 16
PATIENCE = 4000  # looks at the board before a helper sleeps: a few milliseconds
IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
Words = Any  # a pointer to int64


@intrinsic
def _words(typing: Any, address: Any) -> Any:
    pointer = types.CPointer(types.int64)
    return pointer(types.int64), lambda context, builder, _, values: builder.inttoptr(values[0], INT64.as_pointer())


@intrinsic
def _add(typing: Any, words: Any, place: Any, amount: Any) -> Any:
    """Atomically. Returns the value before."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.atomic_rmw("add", builder.gep(values[0], [values[1]]), values[2], "seq_cst")

    return types.int64(words, types.int64, types.int64), lower


@intrinsic
def _look(typing: Any, words: Any, place: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.load_atomic(builder.gep(values[0], [values[1]]), "seq_cst", 8)

    return types.int64(words, types.int64), lower


@intrinsic
def _call(typing: Any, address: Any, leading: Any, words: Any, first: Any) -> Any:
    """Call a function with some integers, then ARGUMENTS words. In C the caller clears up, so spare ones do no harm."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        given = [builder.extract_value(values[1], number) for number in range(len(leading))]
        given += [builder.load(builder.gep(values[2], [builder.add(values[3], INT64(n))])) for n in range(ARGUMENTS)]
        function = ir.FunctionType(ir.VoidType(), [INT64] * len(given))
        builder.call(builder.inttoptr(values[0], function.as_pointer()), given)
        return context.get_dummy_value()

    return types.none(types.int64, leading, words, types.int64), lower


@intrinsic
def _set_float_mode(typing: Any, keep: Any, bits: Any) -> Any:
    """Set x86's control register to (its value & keep) | bits, and return its value before."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        if not IS_X86:
            return INT64(0)
        cell = builder.alloca(INT32)
        address = builder.bitcast(cell, ir.IntType(8).as_pointer())
        call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), address)
        before = builder.zext(builder.load(cell), INT64)
        builder.store(builder.trunc(builder.or_(builder.and_(before, values[0]), values[1]), INT32), cell)
        call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), address)
        return before

    return types.int64(types.int64, types.int64), lower


@routine
def _describe(address: int, worker: int) -> None:
    """Turn the job's entries into this worker's arguments, with scratch memory of its own."""
    board, own = _words(address), OWN + worker * OWN_SIZE
    job, pad = _words(board[JOB]), board[PAD] + worker * board[PAD_BYTES]
    read, argument, place = 6, own + VALUES, own + TABLE
    while read < job[5]:
        kind, start = job[read], job[read + 1]
        if kind != FIELD:
            board[argument] = start if kind == NUMBER else address + 8 * place
            argument += 1
        if kind == NUMBER:
            read += 2
            continue
        axes = job[read + 2]
        board[place] = pad + start if kind == SCRATCH else start
        for axis in range(AXES):
            length = job[read + 3 + axis] if axis < axes else 0
            board[place + 1 + axis] = length
            board[place + 1 + AXES + axis] = job[read + 3 + axes + axis] if length > 1 else 0
        read, place = read + 3 + 2 * axes, place + WIDTH


@routine
def _work(address: int, worker: int, workers: int) -> None:
    """Take tasks from this worker's share, whose data its cache probably holds, and then from the others'."""
    board = _words(address)
    job = _words(board[JOB])
    middle, count, step = job[2], job[3], job[4]
    parts = (count + step - 1) // step
    tasks = job[1] * middle * parts
    _describe(address, worker)
    mode = _set_float_mode(-1, 0x8040)  # denormal numbers are slow, so they count as zero
    for turn in range(workers):
        owner = (worker + turn) % workers
        while True:
            task = tasks * owner // workers + _add(board, OWN + owner * OWN_SIZE + NEXT, 1)
            if task >= tasks * (owner + 1) // workers:
                break
            row, part = task // parts, task % parts
            last = count if part == parts - 1 else (part + 1) * step
            place = (row // middle, row % middle, part, part * step, last)
            _call(job[0], place, board, OWN + worker * OWN_SIZE + VALUES)
    _set_float_mode(0, mode)


def lead(address: int, number: int) -> None:
    """Do the job on the board, with whichever helpers come. Under number zero, none is called."""
    board = _words(address)
    workers = board[WORKERS] if number else 1
    for worker in range(workers):
        board[OWN + worker * OWN_SIZE + NEXT] = 0
    _add(board, OPEN, number)
    _work(address, 0, workers)
    _add(board, OPEN, -number)
    looks = 0
    while number and _look(board, BUSY):
        looks += 1
        if looks % 4096 == 0:
            _call(board[YIELD], (0,), board, 0)


def serve(address: int, worker: int) -> None:
    """Help with each job, until none has come for a while."""
    board, done, looks = _words(address), 0, 0
    while looks < 256 * PATIENCE and not _look(board, STOP):
        number = _look(board, OPEN)
        looks += 1
        if number and number != done:
            _add(board, BUSY, 1)
            if _look(board, OPEN) == number:  # still open, so the leader will wait for this worker
                _work(address, worker, board[WORKERS])
            _add(board, BUSY, -1)
            done, looks = number, 0
        elif looks % 256 == 0:
            _call(board[YIELD], (0,), board, 0)


def _yield_address() -> int:
    function = ctypes.windll.kernel32.SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _aligned(size: int) -> tuple[np.ndarray, int]:
    """Zeroed bytes that start on a cache line, and their address."""
    memory = np.zeros(size + 128, np.uint8)
    start = -memory.ctypes.data % 128
    return memory[start : start + size], memory.ctypes.data + start


class Crew:
    """One thread's helpers, which start only when a job is large enough for them.

    `entries` holds the compiled `lead` and `serve`, and `most` counts the thread itself.
    """

    def __init__(self, entries: dict[str, Any], most: int) -> None:
        memory, self._address = _aligned(8 * (OWN + most * OWN_SIZE))
        self._board = memoryview(memory.view(np.int64).data)
        self._board[WORKERS], self._board[YIELD] = 1, _yield_address()
        memory, self._board[JOB] = _aligned(8 * (6 + (ARGUMENTS + TENSORS) * (3 + 2 * AXES)))
        self._job, self._most, self._jobs = memory.data, most, 0
        self._lead, self._serve = entries["lead"].ctypes, entries["serve"].ctypes
        self._asleep: list[threading.Semaphore] = []
        self._helpers: dict[threading.Thread, threading.Semaphore] = {}
        self._reserve(8 * LANES)

    def _hire(self) -> None:
        bell = threading.Semaphore(1)
        thread = threading.Thread(target=self._help, args=(self._board[WORKERS], bell), daemon=True)
        thread.start()
        self._helpers[thread] = bell
        self._board[WORKERS] += 1
        self._reserve(self._board[PAD_BYTES])

    def _help(self, worker: int, bell: threading.Semaphore) -> None:
        while bell.acquire() and not self._board[STOP]:
            self._serve(self._address, worker)
            self._asleep.append(bell)

    def _reserve(self, size: int) -> None:
        self._pad, self._board[PAD] = _aligned(size * self._board[WORKERS])
        self._board[PAD_BYTES] = size

    def run(self, job: bytes, scratch_bytes: int, workers: int) -> None:
        """`workers` is the number that the job could keep busy."""
        if scratch_bytes > self._board[PAD_BYTES]:
            self._reserve(-(-scratch_bytes // 4096) * 4096)
        self._job[: len(job)] = job
        if workers == 1 or self._most == 1:
            self._lead(self._address, 0)
            return
        while self._board[WORKERS] < min(workers, self._most):
            self._hire()
        while self._asleep:
            self._asleep.pop().release()
        self._jobs += 1
        self._lead(self._address, self._jobs)

    def close(self) -> None:
        self._board[STOP] = 1
        for thread, bell in self._helpers.items():
            bell.release()
            thread.join()
