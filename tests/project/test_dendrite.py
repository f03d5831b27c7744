"""The two dendrites of demos/, cut short."""

from pathlib import Path

import numpy as np
import pytest

import tfch_fem as tf

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.mark.long
def test_pfhub_3a_meets_its_early_values_and_keeps_its_enthalpy(tmp_path):
    """The reference is a graded mesh of squares, with the equations written as one form by hand."""
    case = tmp_path / "3a.toml"
    text = (DEMOS / "pfhub_3a.toml").read_text().replace("degree = 2", "")
    case.write_text(text.replace("../meshes", str(DEMOS.parent / "meshes")))
    table = tf.run_case(case, tmp_path / "run", {"time.end": 75.148}).diagnostics
    assert [table["tip"][-1], table["solid"][-1]] == pytest.approx([31.50, 6.977e-4], rel=4e-3)
    assert np.ptp(table["mass_u"] - table["mass_phi"] / 2) < 1e-13 * 960**2


@pytest.mark.long
def test_a_dendrite_with_memory_starts_slowly_and_keeps_its_enthalpy(tmp_path):
    small = {"time.end": 10, "space.tolerance": 0.05, "time.tolerance": 0.02}
    table = tf.run_case(DEMOS / "dendrite.toml", tmp_path, small).diagnostics
    assert 13 < table["tip"][-1] < 15 and np.ptp(table["nodes"])  # and over 15 without memory
    assert np.ptp(table["mass_u"] - table["mass_phi"] / 2) < 1e-13 * 240**2
