import numpy as np
import pytest
import transcription
from helpers import NOISE_COLUMNS, along, low_rank, noise_of, projector_gap
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

from smpca_cli import MPCA, SMPCA, contaminate, psnr

seeds = st.integers(0, 2**32 - 1)


@st.composite
def problems(draw):
    sizes = draw(st.lists(st.integers(2, 7), min_size=1, max_size=4))
    ranks = [draw(st.integers(1, size)) for size in sizes]
    rng = np.random.default_rng(draw(seeds))
    return low_rank(rng, sizes, ranks, count=draw(st.integers(20, 40)))[0], ranks, rng


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("sizes", "ranks"), [((9,), (3,)), ((9, 7), (3, 2)), ((9, 7, 3), (3, 2, 3)), ((6, 5, 4, 3), (2, 5, 2, 1))]
)
def test_agrees_with_the_transcription(sizes, ranks, dtype):
    data = low_rank(np.random.default_rng(0), sizes, ranks, noise=0.4)[0] + 3
    center, loadings, objective = transcription.smpca(data, ranks)
    model = SMPCA(ranks).fit(data.astype(dtype))
    assert projector_gap(model.loadings_, loadings) < 1e-4
    np.testing.assert_allclose(model.center_, center, atol=1e-4)
    np.testing.assert_allclose(model.objective_[:2], objective[:2], atol=1e-5)


def test_agrees_with_the_transcription_over_many_batches(portraits):
    noisy = contaminate(portraits)
    loadings = transcription.smpca(noisy, (12, 10, 1))[1]
    assert projector_gap(SMPCA((12, 10, 1)).fit(noisy).loadings_, loadings) < 1e-4


@given(problems(), st.sampled_from([SMPCA, MPCA]))
def test_objective_never_falls_and_loadings_are_orthonormal(problem, method):
    data, ranks, rng = problem
    model = method(ranks, max_iter=2000).fit(data + rng.normal(size=data.shape))
    assert min(np.diff(model.objective_)) > -1e-12
    assert 0 <= min(model.objective_) <= max(model.objective_) <= 1
    for loading in model.loadings_:
        np.testing.assert_allclose(loading.T @ loading, np.eye(loading.shape[1]), atol=1e-10)
        assert (loading.max(axis=0) >= -0.998 * loading.min(axis=0)).all()


@given(problems(), st.sampled_from([1e-4, -3.0, 1e5]))
def test_shifting_scaling_and_rotating_move_the_result_accordingly(problem, factor):
    data, ranks, rng = problem
    mode = rng.integers(len(ranks))
    rotation = np.linalg.qr(rng.normal(size=(data.shape[mode],) * 2)).Q
    shift = 10 * factor * rng.normal(size=data.shape[:-1])
    before = SMPCA(ranks).fit(data)
    after = SMPCA(ranks).fit(factor * along(data, rotation, mode) + shift[..., None])
    expected = [rotation @ v if n == mode else v for n, v in enumerate(before.loadings_)]
    assert projector_gap(after.loadings_, expected) < 1e-6
    np.testing.assert_allclose((after.center_ - shift) / factor, along(before.center_, rotation, mode), atol=1e-6)


@given(problems())
def test_full_rank_reconstructs_exactly(problem):
    data = problem[0]
    np.testing.assert_allclose(SMPCA(data.shape[:-1]).fit(data).reconstruct(data), data, atol=1e-10)


@given(seeds, st.sampled_from(["f4", "f8"]))
def test_huge_samples_barely_move_smpca_and_ruin_mpca(seed, dtype):
    rng = np.random.default_rng(seed)
    data, truth = low_rank(rng, count=200)
    data[..., :40] = rng.normal(size=data[..., :40].shape)
    grown = data.astype(dtype)
    grown[..., :40] *= 1e6
    robust = SMPCA((3, 2, 2)).fit(grown).loadings_
    assert projector_gap(robust, SMPCA((3, 2, 2)).fit(data).loadings_) < 0.01
    assert projector_gap(robust, truth) < 0.05
    assert projector_gap(MPCA((3, 2, 2), max_iter=5000).fit(grown).loadings_, truth) > 0.3


@given(problems())
def test_duplicating_every_sample_changes_nothing(problem):
    data, ranks, _ = problem
    doubled = SMPCA(ranks).fit(np.concatenate([data, data], axis=-1))
    assert projector_gap(doubled.loadings_, SMPCA(ranks).fit(data).loadings_) < 1e-6


@given(seeds, st.sampled_from(["f4", "f8"]))
def test_a_median_on_a_data_point_is_exact_and_has_sign_zero(seed, dtype):
    data = np.random.default_rng(seed).normal(size=(5, 4, 20)).astype(dtype)
    data[..., :10] = data[..., :1]
    model = SMPCA((5, 4)).fit(data)
    assert np.array_equal(model.center_, data[..., 0])
    assert model.objective_[-1] == pytest.approx(0.5, abs=1e-6)


def test_a_start_on_a_data_point_that_is_not_the_median_moves_on():
    data = np.array([[-9.0, 0, 2, 3, 4]])
    assert data.mean() == 0
    assert SMPCA([1]).fit(data).center_[0] == 2


def test_says_when_it_stops_without_converging():
    data = np.random.default_rng(0).normal(size=(8, 8, 30))
    with pytest.warns(UserWarning, match="without converging"):
        assert not SMPCA((2, 2), max_iter=1).fit(data).converged_


@pytest.mark.filterwarnings("ignore:.*without converging")
def test_mpca_matches_the_stored_gait_baseline(shared_data):
    data = loadmat(shared_data / "gait" / "gait_gallery_data.mat")["fea3D"]
    baseline = loadmat(shared_data / "gait" / "mpca_baseline.mat")
    model = MPCA(tau=0.97, max_iter=1).fit(data.astype(float))
    assert model.ranks_ == (26, 15, 10)
    np.testing.assert_allclose(model.center_, baseline["TXmean"], atol=1e-8)
    for loading, stored in zip(model.loadings_, baseline["tUs"].ravel(), strict=True):
        np.testing.assert_allclose(loading * np.sign((loading * stored.T).sum(axis=0)), stored.T, atol=1e-6)


def test_tau_takes_the_fewest_directions_that_reach_the_share():
    spread = np.diag(np.sqrt([6, 3, 0.7, 0.3]))
    data = np.hstack([spread, -spread])
    assert [MPCA(tau=tau).fit(data).ranks_[0] for tau in (0.59, 0.61, 0.95, 0.99)] == [1, 2, 3, 4]


@pytest.mark.parametrize("noise", [0, 0.2])
def test_auto_finds_the_true_ranks_despite_huge_samples(noise):
    rng = np.random.default_rng(1)
    data = low_rank(rng, (20, 16, 3), (4, 3, 2), 100, noise)[0]
    assert SMPCA().fit(data).ranks_ == (4, 3, 2)
    data[..., :5] = 1e6 * rng.normal(size=data[..., :5].shape)
    assert SMPCA().fit(data + 0.1 * rng.normal(size=data.shape)).ranks_ == (4, 3, 2)


KNOWN_QUALITY = [*zip(NOISE_COLUMNS, [31.2, 28.3, 29.2, 25.7, 25.2, 20.9], strict=True)]


@pytest.mark.parametrize(("column", "expected"), KNOWN_QUALITY)
def test_the_known_quality_is_that_of_the_start_and_sweeps_improve_on_it(georgia, column, expected):
    noisy = contaminate(georgia, **noise_of(column))
    model = SMPCA().fit(noisy)
    start = centred = noisy - model.center_[..., None]
    signs = centred / np.sqrt(np.square(centred).sum(axis=(0, 1, 2)))
    for mode, rank in enumerate(model.ranks_):
        loading = transcription.leading(signs, mode, rank)
        start = along(start, loading @ loading.T, mode)
    at_the_start = psnr(georgia, start + model.center_[..., None])
    assert at_the_start == pytest.approx(expected, abs=0.15)
    assert psnr(georgia, model.reconstruct(noisy)) > at_the_start


def test_auto_ranks_suit_per_image_noise(portraits):
    noisy = contaminate(portraits, per="image")
    height, width, channel = SMPCA().fit(noisy).ranks_
    tried = [(round(height * k), round(width * k), channel) for k in (1, 0.7, 0.85, 1.15, 1.3)]
    scores = [psnr(portraits, SMPCA(ranks).fit(noisy).reconstruct(noisy)) for ranks in tried]
    assert scores[0] > max(scores) - 0.15
