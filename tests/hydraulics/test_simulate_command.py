import numpy as np
import pytest

import jaxres


def test_rows_keep_their_order_and_empty_stuck_cells_are_healthy(cli, tmp_path):
    (tmp_path / "in.csv").write_text("time,leak_7,valve_6.stuck\n5,0.7,\n1,0,\n3,0,0\n")
    outcome = cli("simulate", "fuel", tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    assert outcome.status == 0
    table = jaxres.read_log(tmp_path / "out.csv", keep_order=True)
    np.testing.assert_array_equal(table.time, [5, 1, 3])
    np.testing.assert_allclose(table.columns["flow_7"], [0.67, 1, 0], atol=0.005)


def test_with_no_inputs_the_nominal_point_is_shown(cli):
    outcome = cli("simulate", "fuel")
    assert outcome.status == 0
    assert float(outcome.out.split("flow_7")[1].split()[0]) == pytest.approx(1, abs=1e-3)


def test_bad_input_leaves_the_old_output(cli, tmp_path):
    (tmp_path / "in.csv").write_text("valve_6\n1\n7\n")
    (tmp_path / "out.csv").write_text("old")
    outcome = cli("simulate", "fuel", tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    assert outcome.status == 2
    assert "in.csv, line 3" in outcome.err and "valve_6" in outcome.err
    assert (tmp_path / "out.csv").read_text() == "old"
