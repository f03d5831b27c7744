"""The tables of κ and of the mobility, which have an entry for each pair of coupled fields.

Both must be symmetric and positive semidefinite: κ so that the gradient energy is not negative, and
the mobility so that the energy cannot rise.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import sqrt
from typing import Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, require_positive
from tfch_fem.model.formulas.algebra import is_symbolic
from tfch_fem.model.formulas.spelling import spelled, spelled_formula
from tfch_fem.model.formulas.zero_gradients import tilted
from tfch_fem.model.rules import Point, Rule, Scope, is_function
from tfch_fem.model.terms.term import Pair
from tfch_fem.support.text import nearest

_EIGENVALUE_SLACK = 1e-12  # above the rounding errors of a singular matrix with a unit diagonal


def varies_in_space(given: Any) -> bool:
    """Return whether a value is a function, a `Rule` that uses x, or UFL on a mesh."""
    if is_symbolic(given):
        from ufl.domain import extract_domains

        return bool(extract_domains(given))
    return "x" in given.uses if isinstance(given, Rule) else callable(given)


def varying_rule(scope: Scope, key: str, given: Any) -> Rule | None:
    """Return a κ, or its root, as a `Rule` if it varies in space, and otherwise None."""

    def varies(entry: Any) -> bool:
        if isinstance(entry, list | tuple):
            return any(map(varies, entry))
        return varies_in_space(scope.rule(key, entry, "x") if isinstance(entry, str) else entry)

    return scope.rule(key, given, "x") if varies(given) else None


def kappa_tables(
    scope: Scope, given: Mapping[str, Any], count: int, has_any_sign: bool = False
) -> tuple[dict[Pair, float | Array], dict[Pair, Rule]]:
    """Return the tables of the uniform κ and of those that vary, from each field's `kappa`.

    Only the first `count` fields evolve. The rest are in equilibrium, and their κ has any sign. A
    field whose own κ varies has 0 in the first table. Only a mesh can check such a κ. The uniform
    table `has_any_sign` if the energy has Laplacians.
    """

    def numbers(key: str, value: Any) -> Any:
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            return [numbers(key, entry) for entry in value]
        return scope.number(key, value)

    table: dict[Pair, Any] = {}
    varying: dict[Pair, Rule] = {}
    written: dict[Pair, Any] = {}
    for key, (i, j), value in _entries("kappa", given):
        rule = varying_rule(scope, key, value)
        written[i, j] = rule and _as_written(value)
        agrees = written.get((j, i), written[i, j]) == written[i, j]
        _enter(varying if rule else {}, key, (i, j), rule, agrees)
        rows = 0.0 if rule else numbers(key, value)
        if isinstance(rows, list):
            is_square = all(np.shape(row) == (len(rows),) for row in rows)
            if not (is_square and np.array_equal(rows, np.transpose(rows))):
                raise InputError(f"{key} must be a symmetric tensor, such as [[2, 1], [1, 3]]")
            rows = np.array(rows)
        _enter(table, key, (i, j), rows, np.array_equal(table.get((j, i), rows), rows))
    is_checked = all(max(pair) >= count for pair in varying)
    is_checked &= not (has_any_sign and all(np.isfinite(entry).all() for entry in table.values()))
    if is_checked and not is_semidefinite(table, count):
        raise InputError(
            "kappa must be finite, and must not make the gradient energy negative: each field's "
            "own must be at least 0, and a coupling at most the geometric mean of two of those. "
            "A negative kappa needs a multiple of the squared laplacian in the free energy"
        )
    return {(i, j): value for (i, j), value in table.items() if i == j or np.any(value)}, varying


def mobility_table(
    scopes: list[Scope], given: Mapping[str, Any], conserved: list[bool]
) -> dict[Pair, float | Rule]:
    """Return the checked table of mobilities, from each field's `mobility` argument."""
    table: dict[Pair, Any] = {}
    written: dict[Pair, Any] = {}
    for key, (i, j), value in _entries("mobility", given):
        if conserved[i] != conserved[j]:
            raise InputError(f"{key} couples a conserved field to one that is not: remove it")
        entry = as_mobility(scopes[i], key, value.tolist() if hasattr(value, "tolist") else value)
        if i == j and isinstance(entry, float) and not is_immobile(value):
            require_positive(**{key: entry})
        written[i, j] = entry if isinstance(entry, float) else _as_written(value)
        _enter(table, key, (i, j), entry, written.get((j, i), written[i, j]) == written[i, j])
    numbers = {pair: entry for pair, entry in table.items() if isinstance(entry, float)}
    if len(numbers) == len(table) and not is_semidefinite(numbers, len(given)):
        raise InputError(NEGATIVE_MOBILITY)
    return {(i, j): entry for (i, j), entry in table.items() if i == j or entry}


def is_immobile(mobility: Any) -> bool:
    """Return whether a field's `mobility` is a plain 0, so that the energy does not move it."""
    return isinstance(mobility, int | float) and not mobility


NEGATIVE_MOBILITY = (
    "the mobility couples the fields so strongly that they would raise the energy: a coupling "
    "must be at most the geometric mean of the two fields' own mobilities"
)


def as_mobility(scope: Scope, key: str, given: Any) -> float | Rule:
    """Return a mobility as a number if it is a constant scalar, and otherwise as a `Rule`."""
    rule = scope.rule(key, given, "x t u grad laplacian")
    if "grad" in rule.uses:
        return replace(rule, function=lambda at: rule(at._replace(grad=list(map(tilted, at.grad)))))
    if rule.uses or isinstance(given, list | tuple) or is_symbolic(given) or is_function(given):
        return rule
    return float(rule(Point()))


def is_semidefinite(table: Mapping[Pair, Any], count: int) -> bool:
    """Return whether a table is positive semidefinite, whatever the fields' units.

    Beside a tensor, a number stands for that multiple of the identity.
    """
    sizes = {len(entry) for entry in table.values() if np.ndim(entry)} or {1}
    if len(sizes) > 1:
        raise InputError("kappa has tensors of different sizes: give each a row for each axis")
    identity = np.eye(sizes.pop())
    blocks = [table.get((i, j), 0.0) for i, j in product(range(count), repeat=2)]
    blocks = [block if np.ndim(block) else block * identity for block in blocks]
    matrix = np.block([blocks[row * count : (row + 1) * count] for row in range(count)])
    diagonal = matrix.diagonal()
    if not (np.isfinite(matrix).all() and diagonal.min() >= 0) or matrix[diagonal == 0].any():
        return False
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return bool(np.linalg.eigvalsh(matrix / scales / scales[:, None])[0] > -_EIGENVALUE_SLACK)


def table_sum(tables: Sequence[Mapping[Pair, float | Array]]) -> dict[Pair, float | Array]:
    """Add tables of κ. Beside a tensor, a number stands for that multiple of the identity."""
    total: dict[Pair, Any] = {}
    for pair, entry in (item for table in tables for item in table.items()):
        low, high = sorted((total.get(pair, 0.0), entry), key=np.ndim)
        identity = np.eye(*np.shape(high)) if np.ndim(low) < np.ndim(high) else 1.0
        total[pair] = high + low * identity
    return total


def mean_eigenvalue(entry: float | Array) -> float:
    """Return a tensor's trace over its dimension. A number is returned as it is."""
    return float(np.trace(entry)) / len(entry) if isinstance(entry, np.ndarray) else entry


def coupling_range(means: Mapping[Pair, float], count: int) -> tuple[float, float]:
    """Return the closest a and b with a D ≤ table ≤ b D, where D is the table's diagonal."""
    matrix = np.eye(count)
    for (i, j), mean in means.items():
        if i != j and (scale := sqrt(means[i, i] * means[j, j])):
            matrix[i, j] = np.clip(mean / scale, -1, 1)
    eigenvalues = np.linalg.eigvalsh(matrix)
    return float(eigenvalues[0]), float(eigenvalues[-1])


def _entries(name: str, given: Mapping[str, Any]) -> Iterator[tuple[str, Pair, Any]]:
    """Yield the key, the pair of fields and the value of each entry that the user gave.

    A field gives either its own entry alone, or a dict by the fields' names.
    """
    indices = {spelled(field): index for index, field in enumerate(given)}
    for i, (field, row) in enumerate(given.items()):
        key = f"fields.{field}.{name}"
        if not isinstance(row, Mapping):
            yield key, (i, i), row
            continue
        if spelled(field) not in (spelled(str(other)) for other in row):
            raise InputError(f"{key} needs an entry for {field} itself")
        for other, value in row.items():
            if (j := indices.get(spelled(str(other)))) is None:
                raise InputError(f"{key}.{other} is not a field. {nearest(str(other), given)}")
            yield f"{key}.{other}", (i, j), value


def _enter(table: dict[Pair, Any], key: str, pair: Pair, entry: Any, agrees: bool) -> None:
    """Store an entry and its mirror image, or refuse one that contradicts an earlier entry."""
    if not agrees:
        raise InputError(f"{key} differs from the other field's entry for this pair: give one")
    table[pair] = table[pair[::-1]] = entry


def _as_written(value: Any) -> object:
    """Return a key by which two entries compare equal if they were written alike."""
    if isinstance(value, str | list | tuple):
        return "".join(spelled_formula(str(value)).split())
    return id(value)
