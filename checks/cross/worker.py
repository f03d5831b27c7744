"""A process that runs case files with whichever tfch_fem is on its path, so that it starts once.

Each rank has a connection of its own, on which it sleeps between jobs.
"""

import gc
import logging
import runpy
import signal
import sys
import time
import traceback
from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.connection import Client
from pathlib import Path
from typing import Any
from unittest.mock import patch

import tfch_fem as tf
from tfch_fem.errors import Interrupted

_RESULTS = tf.Run.__module__.rpartition(".")[0]  # the package on the path may be a release's
_SUMMARY = next(filter(find_spec, ("tfch_fem.plots.summary", "tfch_fem.plots.figures")))


def _code_of(notice_or_error: object) -> str:
    return getattr(notice_or_error, "code", "")  # the last release has none


class Notices(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.by_code: dict[str, str] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.by_code[_code_of(record)] = record.getMessage()


def stopped_and_resumed(path: Path, folder: Path, step: int) -> None:
    folders = import_module(f"{_RESULTS}.folder").RunFolder
    append = folders.append_row

    def append_and_signal(self: Any, row: dict[str, Any]) -> None:
        append(self, row)
        if row["step"] == step:
            signal.raise_signal(signal.SIGTERM)

    try:
        with patch.object(folders, "append_row", append_and_signal):
            tf.run_case(path, folder, progress=False)
    except Interrupted:
        tf.resume_run(folder, progress=False)
    else:
        raise AssertionError("the signal did not stop the run")


def work(path: Path, action: str = "run", step: int = 0, draws: bool = False) -> Any:
    if action == "form":  # by its path, since the `checks` on the path may be another checkout's
        return runpy.run_path(str(Path(__file__).parent / "truth/stepper.py"))["solve"](path)
    folder = path.parent / "run"
    with ExitStack() as patches:
        if not draws:  # a picture takes longer than most of these runs
            refusal = tf.InputError("none is wanted")
            patches.enter_context(patch(f"{_SUMMARY}.plot_summary", side_effect=refusal))
            patches.enter_context(patch(f"{_RESULTS}.reports.write_picture"))
        if action == "compare":
            return tf.compare(path, folder, progress=False)
        if action == "resume":
            return stopped_and_resumed(path, folder, step)
        tf.run_case(path, folder, progress=False)
    return None


def serve(address: str) -> None:
    gc.set_threshold(50_000)
    logging.getLogger("tfch_fem").addHandler(notices := Notices())
    with Client(address) as connection:
        while job := connection.recv():
            notices.by_code, figures, message, code = {}, None, "", ""
            # After so much CPU time SIGPROF ends the process. A handler would wait for the solve.
            signal.setitimer(signal.ITIMER_PROF, job.pop("seconds"))
            began = time.process_time()
            try:
                status, figures = "done", work(**job)
            except (tf.InputError, tf.RunError) as error:
                status = "refused" if isinstance(error, tf.InputError) else "stopped"
                message, code = str(error), _code_of(error)
            except Exception:
                status, message = "crashed", traceback.format_exc()
            signal.setitimer(signal.ITIMER_PROF, 0)
            seconds = time.process_time() - began
            connection.send((status, message, notices.by_code, code, figures, seconds))


if __name__ == "__main__":
    serve(sys.argv.pop())
