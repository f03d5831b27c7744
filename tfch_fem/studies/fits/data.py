"""Selects the measured curves that a case can be fitted to."""

from collections.abc import Collection
from math import prod
from pathlib import Path

from tfch_fem.errors import InputError
from tfch_fem.io.case import schema
from tfch_fem.io.case.models import plain_system
from tfch_fem.io.data.measured_curves import (
    FRACTION,
    Columns,
    Curves,
    Window,
    column_names,
    read_measurements,
)
from tfch_fem.mesh.patterns.drops import ball_volume
from tfch_fem.notices import notify
from tfch_fem.parallel import SERIAL
from tfch_fem.studies.fits.predictions import COLUMNS

_PER_VOLUME = "divide it by the area or the volume that it was counted in, and call it drop_density"


def curves_to_fit(
    path: Path, columns: Columns, window: Window, case: schema.Case, keys: Collection[str]
) -> tuple[Curves, Curves]:
    """Read the measurements, and return the curves to fit.

    The second result also has any count of droplets that was left out, as older journals did.
    """
    system, own = plain_system(case), case.output.column_tables
    curves = read_measurements(path, (*COLUMNS, *system.columns, *own), columns, window)
    may_move_the_start = any(
        word in key.lower() for key in keys for word in ("initial.", "parameters.")
    )
    for name, (measure, index) in {"mass": ("mass", 0), **system.measured}.items():
        field = system.fields[index]
        is_kept = (
            measure == "mass" and field.conserved and not (field.is_open or may_move_the_start)
        )
        if is_kept and name in curves and len(curves) > 1:
            reason = f"the column '{name}' is left out, since the model keeps it constant"
            _leave_out(path, curves, name, reason)
    if FRACTION in curves and FRACTION not in (*own, *column_names(columns)) and len(curves) > 1:
        reason = f"the column '{FRACTION}' is left out, since it says little of the dynamics"
        _leave_out(path, curves, FRACTION, f"{reason}. To fit it, name it with --column")
    given = dict(curves)
    if "drop_count" in curves and "drop_count" not in own:
        _check_the_count(path, curves, case, is_named="drop_count" in column_names(columns))
    if (count := sum(len(curve.values) for curve in curves.values())) <= len(keys):
        raise InputError(f"{path} has {count} value(s): give more than there are keys to fit")
    if not max(curve.times.max() for curve in curves.values()) > 0:
        raise InputError(f"{path} has no time after 0: add later measurements")
    return curves, given


def _check_the_count(path: Path, curves: Curves, case: schema.Case, is_named: bool) -> None:
    """Drop drop_count or warn of it, since it depends on a field of view that is not stated."""
    if _overfills_the_box(curves, case):
        larger = "its drops would not fit in the case's box, so drop_count is of a larger field"
        if is_named:
            raise InputError(f"{path}: {larger}: {_PER_VOLUME}")
        reason = f"{larger}, and is left out. To use it, {_PER_VOLUME}"
        _leave_out(path, curves, "drop_count", reason)
    elif "drop_density" in curves and not is_named:
        notify(
            SERIAL, "column-replaced", f"{path}: drop_density is fitted in the place of drop_count"
        )
        del curves["drop_count"]
    else:
        notify(
            SERIAL,
            "count-of-domain",
            f"{path}: drop_count is compared with the count in the case's whole domain. If the "
            f"field of view was of another size, {_PER_VOLUME}",
        )


def _leave_out(path: Path, curves: Curves, name: str, reason: str) -> None:
    notify(SERIAL, "column-left-out", f"{path}: {reason}")
    del curves[name]


def _overfills_the_box(curves: Curves, case: schema.Case) -> bool:
    box, counts, radii = case.domain, curves["drop_count"], curves.get("mean_drop_radius")
    if not isinstance(box, schema.Box) or case.symmetry or radii is None:
        return False
    d, radius_at = len(box.size), dict(zip(radii.times, radii.values, strict=True))
    for time, count in zip(counts.times, counts.values, strict=True):
        radius = radius_at.get(time, 0.0)
        volume = prod(side + radius for side in box.size)  # droplets may overhang the boundary
        if count * ball_volume(radius, d) > volume:
            return True
    return False
