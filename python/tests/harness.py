"""Runs the tests of a file on every rank of one job. internal/testkit/pythontest starts the jobs."""

import os
import signal
import sys
import traceback
import unittest

from mpi4py import MPI

world = MPI.COMM_WORLD
rank, size = world.rank, world.size
raises = unittest.TestCase().assertRaisesRegex
warns = unittest.TestCase().assertWarnsRegex


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def main():
    """Run the test that the second argument names, or all in order. The first is a directory for them."""
    tests = {name: test for name, test in vars(sys.modules["__main__"]).items() if name.startswith("test_")}
    for name in sys.argv[2:] or tests:
        try:
            tests[name]()
        except Exception:
            print(f"rank {rank} failed {name}:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
            world.Abort(1)
    os.write(1, b"passed\n")


def directory(name):
    return os.path.join(sys.argv[1], name)
