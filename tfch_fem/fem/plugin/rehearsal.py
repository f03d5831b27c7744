"""A replay at the values that were taped, which leaves the tape as it finds it."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import firedrake as fd
from pyadjoint import Block, Tape, no_annotations
from pyadjoint.block_variable import BlockVariable

from tfch_fem.fem.plugin.inputs import differ, saved_values, values_of
from tfch_fem.parallel import Communicator


class Rehearsal:
    """Keeps the taped values of what a Control may replace. All ranks make each call."""

    running = 0
    """How many are under way. One also replays the steppers that lead up to its own."""

    def __init__(self, tape: Tape, comm: Communicator) -> None:
        self._tape, self._comm, self._blocks_seen = tape, comm, 0
        self._steps: list[Block] = []
        self._saved: dict[BlockVariable, Any] = {}
        self._held: dict[BlockVariable, tuple[Any, bool]] = {}
        """Where the object held another value: that, and whether a replay may be the reason."""
        self._has_run_marked = self._has_run_all = False
        self.is_running = False

    @no_annotations
    def note_blocks_up_to(self, step: Block) -> None:
        """That step has just been taped."""
        blocks = self._tape.get_blocks()
        from_a_step = self._steps[-1].get_outputs() if self._steps else []
        for block in map(blocks.__getitem__, range(self._blocks_seen, len(blocks))):
            for variable in block.get_dependencies():
                if variable not in self._saved and variable not in from_a_step:
                    self._note(variable)
        self._blocks_seen = len(blocks)
        self._has_run_marked = self._has_run_all = False
        self._steps.append(step)

    @no_annotations
    def run_once(self, only_marked: bool) -> None:
        """Replay the steps and all that leads up to them, unless that is done already.

        Args:
            only_marked: leave out the blocks that no control reaches, as a derivative does.
        """
        if self.is_running or self._has_run_all or (only_marked and self._has_run_marked):
            return
        needed = _leading_up_to(self._steps, self._tape.get_blocks())
        blocks = [block for block in needed if not only_marked or _is_marked(block)]
        variables = chain.from_iterable((*b.get_dependencies(), *b.get_outputs()) for b in needed)
        before = {variable: (variable.checkpoint, variable.is_control) for variable in variables}
        self.is_running, Rehearsal.running = True, Rehearsal.running + 1
        try:
            for variable in before.keys() & self._saved.keys():
                held, was_replayed = self._held.get(variable, (None, False))
                is_held = held is not None and (variable.is_control or was_replayed)
                _put(variable, held if is_held else self._saved[variable], variable.is_control)
            for block in blocks:
                for output in block.get_outputs():
                    if output not in self._saved:
                        output.is_control = False
                    if isinstance(output.checkpoint, fd.Function):
                        output.checkpoint = None  # a solve would write into it
                block.reset()
                block.recompute()
        finally:
            self.is_running, Rehearsal.running = False, Rehearsal.running - 1
            for variable, (checkpoint, is_control) in before.items():
                _put(variable, checkpoint, is_control)
        self._has_run_marked, self._has_run_all = True, len(blocks) == len(needed)

    def _note(self, variable: BlockVariable) -> None:
        self._saved[variable], present = variable.checkpoint, variable.output
        if (
            isinstance(present, fd.Function)
            and present.block_variable is variable
            and differ(self._comm, values_of(present), saved_values(variable))
        ):
            self._held[variable] = present.copy(deepcopy=True), self._tape.recompute_count > 0


def _put(variable: BlockVariable, checkpoint: Any, is_control: bool) -> None:
    variable.is_control = False  # a control ignores a new value
    variable.checkpoint, variable.is_control = checkpoint, is_control


def _is_marked(block: Block) -> bool:
    return any(variable.is_control_dependent for variable in block.get_dependencies())


def _leading_up_to(steps: Sequence[Block], blocks: Sequence[Block]) -> list[Block]:
    found, needed = [], {step.get_outputs()[0] for step in steps}
    for block in reversed(blocks):
        if not needed.isdisjoint(block.get_outputs()):
            found.append(block)
            needed.update(block.get_dependencies())
    return found[::-1]


def blocks_after(variables: Iterable[BlockVariable], blocks: Sequence[Block]) -> list[Block]:
    """Those that depend on these variables, directly or through other blocks."""
    found, reached = [], set(variables)
    for block in blocks:
        if not reached.isdisjoint(block.get_dependencies()):
            found.append(block)
            reached.update(block.get_outputs())
    return found
