"""Hand-held video of a flat board: real, and with faults that the model has no term for."""

from dataclasses import replace

import pytest
import unmodelled
import videos

from camera_decomp.tracking.health import Level


def opening(name, frames):
    clip = videos.load(name)
    return clip._replace(frames=clip.frames[:frames])


@pytest.mark.parametrize("name", ["phone-wide", "phone-portrait"])
@pytest.mark.trial
def test_a_print_that_is_out_of_square_fools_no_pose(shared, name):
    run = videos.run(videos.misdrawn(opening(name, 200), 0.005, -0.005))
    assert run.gross == 0 and run.inside > 0.85 and len(run.poses) > 0.7 * run.views


@pytest.mark.trial
def test_a_view_that_passes_square_on_asks_for_no_zoom_of_a_true_calibration(shared):
    run = videos.run(opening("phone-paper", 130), calibrated=True)
    assert len(run.poses) == run.views and run.gross == 0
    assert {frame.verdicts["lens"].code for frame in run.frames} == {"calibrated"}


def test_a_true_calibration_outlasts_a_loose_lens_that_fits_the_first_views_better(shared):
    run = videos.run(opening("phone-tablet", 90), calibrated=True)
    assert {frame.verdicts["lens"].code for frame in run.frames} == {"calibrated"}


@pytest.mark.parametrize(("error", "code"), [(0.004, "calibrated"), (0.05, "wrong_calibration")])
@pytest.mark.trial
def test_a_calibration_is_questioned_only_when_its_misfit_matters(error, code):
    clip = unmodelled.clip("none", "corner", 0, 90)
    K = clip.calibration.K * [[1 + error, 1, 1], [1, 1 + error, 1], [1, 1, 1]]
    run = videos.run(clip._replace(calibration=replace(clip.calibration, K=K)), True, 3)
    assert run.frames[-1].verdicts["lens"].code == code
    assert not any(pose.gross for pose in run.poses[30:])


@pytest.mark.trial
def test_stabilisation_is_named_and_a_steady_picture_is_not():
    stabilised = videos.run(unmodelled.clip("stabilised", "board", 0, 120))
    plain = videos.run(unmodelled.clip("none", "board", 0, 120), calibrated=True)
    assert "stabilisation" in stabilised.frames[-1].doubt
    assert not any(pose.gross for pose in stabilised.poses[60:])
    assert not any(frame.doubt for frame in plain.frames) and plain.gross == 0
    assert plain.frames[-1].verdicts["skew"].level is Level.OK
