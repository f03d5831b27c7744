"""The `tfch` command."""

import gc
import io
import logging
import sys


def main() -> None:
    gc.set_threshold(50_000)  # imports make many objects and no garbage
    from tfch_fem.cli.app import app
    from tfch_fem.cli.failure import exit_for
    from tfch_fem.parallel import launcher_rank_and_size

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII locale cannot print ε
    arguments = sys.argv[1:]
    end = arguments.index("--") if "--" in arguments else len(arguments)
    sys.argv[1:] = arguments[end + 1 :]  # PETSc reads sys.argv when it is imported
    logger, handler = logging.getLogger("tfch_fem"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    logger.addHandler(handler)
    logger.propagate = False
    logger.disabled = launcher_rank_and_size()[0] > 0
    try:
        app(arguments[:end], prog_name="tfch")
    except Exception as error:
        exit_for(error)


if __name__ == "__main__":
    main()
