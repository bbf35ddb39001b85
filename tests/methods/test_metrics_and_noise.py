import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from smpca_cli import SmpcaError, arpe, contaminate, psnr, ssim

WANG = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False, "data_range": 1, "channel_axis": -1}


def test_scores_are_taken_per_image_after_clipping():
    reference = np.full((4, 4, 1, 2), 0.5)
    candidate = reference + np.array([0.1, 7])
    assert arpe(reference, candidate) == pytest.approx((0.2 + 1) / 2)
    assert psnr(reference, candidate) == pytest.approx((20 + 6.0206) / 2, abs=1e-4)


@pytest.mark.parametrize("repeats", [1, 5])
def test_scores_match_scikit_image(portraits, repeats):
    clean = np.tile(portraits[:, :80, :, 0], (repeats, 1, 1))
    noisy = contaminate(clean, sample_axis=None)
    assert ssim(clean, noisy, sample_axis=None) == pytest.approx(structural_similarity(clean, noisy, **WANG), abs=1e-5)
    assert psnr(clean, noisy, sample_axis=None) == pytest.approx(peak_signal_noise_ratio(clean, noisy))


@pytest.mark.parametrize("side", [1, 2, 3, 6, 10])
def test_small_images_get_a_smaller_window(portraits, side):
    clean = portraits[40 : 40 + side, 40:60]
    assert ssim(clean, clean) == pytest.approx(1)
    assert 0 < ssim(clean, contaminate(clean)) < 0.99


def test_unlike_shapes_are_both_named():
    with pytest.raises(SmpcaError, match=r"\(4, 4, 2\).*\(4, 5, 2\)"):
        psnr(np.ones((4, 4, 2)), np.ones((4, 5, 2)))


def test_noise_has_the_asked_mixture():
    gray = np.full((64, 64, 3, 100), 0.5, np.float32)
    settings = {"sigma": 0.01, "outlier_prob": 0.2, "outlier_scale": 8}
    by_cell = (contaminate(gray, **settings) - gray).std(axis=(0, 1, 2))
    np.testing.assert_allclose(by_cell, 0.01 * np.sqrt(0.8 + 0.2 * 64), rtol=0.06)
    by_image = (contaminate(gray, per="image", **settings) - gray).std(axis=(0, 1, 2))
    assert set(by_image.round(2).astype(float).round(2)) == {0.01, 0.08}
    assert 10 <= (by_image > 0.04).sum() <= 30


def test_noise_is_seeded_and_clipped_only_within_the_unit_range(portraits):
    noisy = contaminate(portraits, seed=1)
    assert (noisy.min(), noisy.max()) == (0, 1)
    assert np.array_equal(noisy[..., :5], contaminate(portraits[..., :5], seed=1))
    assert not np.array_equal(noisy, contaminate(portraits, seed=2))
    assert contaminate(portraits * 2).min() < 0


@pytest.mark.parametrize(("per", "middle"), [("cell", 0.22151118516921997), ("image", 0.4721511173993349)])
def test_a_seed_gives_the_noise_that_it_always_gave(per, middle):
    noisy = contaminate(np.full((2, 2, 3), 0.5), seed=3, per=per, sample_axis=0)
    assert noisy.ravel()[[0, 5, 11]].tolist() == [0.5779760181903839, middle, 0.3951696828007698]


def test_each_kind_has_the_amount_that_was_asked_for():
    def spoilt(kind, amount):
        return contaminate(np.full((200, 160, 3), 0.4), kind=kind, amount=amount, sample_axis=None)

    assert [(spoilt("salt-pepper", 0.2) == end).mean() for end in (0, 1)] == pytest.approx([0.1, 0.1], abs=0.005)
    assert np.histogram(spoilt("impulse", 0.3), [0, 0.25, 0.5, 0.75, 1])[0] / 96000 == pytest.approx(
        [0.075, 0.775, 0.075, 0.075], abs=0.005
    )
    assert (spoilt("shot", 50).mean(), spoilt("shot", 50).var()) == pytest.approx((0.4, 0.4 / 50), rel=0.02)
    assert np.isnan(spoilt("missing", 0.7)).all(axis=2).mean() == pytest.approx(0.7, abs=0.01)
    for amount, sides in ((0.2, [80, 80]), (0.9, [180, 160])):
        covered = (spoilt("block", amount) != 0.4).any(axis=2)
        assert [covered.any(axis=axis).sum() for axis in (1, 0)] == sides


@pytest.mark.parametrize(
    "options",
    [{"kind": "fog"}, {"kind": "block", "amount": 2}, {"kind": "shot", "amount": 0}, {"kind": "block", "sigma": 0.2}],
)
def test_options_that_a_kind_cannot_take_are_refused(options):
    with pytest.raises(SmpcaError):
        contaminate(np.zeros((4, 4, 2)), **options)
