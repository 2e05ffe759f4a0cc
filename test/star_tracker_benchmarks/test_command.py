"""`star-tracker benchmark`, as the core's command finds it through its entry point."""

import numpy as np

from star_tracker.cli import main
from star_tracker_benchmarks.harness import Score


def test_an_experiment_prints_its_table(capsys):
    assert main(["benchmark", "calibration", "--quick"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "### Calibration"
    (row,) = [line.split(" | ") for line in lines if "up to a rotation" in line]
    assert 0 < float(row[2]) < 0.05


def test_an_unknown_experiment_is_named(capsys):
    assert main(["benchmark", "nothing"]) == 2
    assert "no experiment 'nothing'" in capsys.readouterr().err


def test_a_score_counts_wrong_answers_by_their_own_covariance():
    score = Score()
    for error, variance in ((3.0, 1.0), (30.0, 100.0), (30.0, 1.0)):
        score.add(np.array([error, 0, 0]), variance * np.eye(3))
    assert (score.trials, score.wrong) == (3, 1)
