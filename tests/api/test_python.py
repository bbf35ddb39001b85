import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import low_rank
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import smpca_cli
from smpca_cli import MPCA, ROMPCA, SMPCA, SmpcaError, TPCALp, denoise, load_images

every = pytest.mark.parametrize("method", [SMPCA, MPCA, ROMPCA, TPCALp])
DATA = low_rank(np.random.default_rng(0))[0]


def test_the_promised_names_are_there():
    names = "MPCA ROMPCA SMPCA SmpcaError TPCALp arpe contaminate denoise load_images psnr ssim"
    assert all(callable(getattr(smpca_cli, name)) for name in names.split())
    assert (Path(smpca_cli.__file__).parent / "py.typed").exists()


@every
@pytest.mark.parametrize(
    ("axis", "flatten", "shape"),
    [(-1, False, (3, 2, 2, 40)), (-1, True, (12, 40)), (0, True, (40, 12)), (1, False, (3, 40, 2, 2))],
)
def test_cores_follow_the_sample_axis_and_invert(method, axis, flatten, shape):
    data = np.moveaxis(DATA, -1, axis).copy()
    model = method((3, 2, 2), sample_axis=axis, flatten=flatten)
    cores = model.fit_transform(data)
    assert cores.shape == shape
    np.testing.assert_allclose(model.inverse_transform(cores), model.reconstruct(data))
    assert np.abs(model.reconstruct(data) - data).mean() < 0.06
    assert np.array_equal(data, np.moveaxis(DATA, -1, axis))


def test_cores_come_from_the_centred_samples():
    model = SMPCA((3, 2, 2)).fit(DATA)
    expected = np.einsum("ijkn,ia,jb,kc->abcn", DATA - model.center_[..., None], *model.loadings_)
    np.testing.assert_allclose(model.transform(DATA), expected, atol=1e-10)


@every
def test_saving_and_pickling_keep_the_model(method, tmp_path):
    model = method((3, 2, 2), **({"p": 1.5} if method is TPCALp else {})).fit(DATA)
    model.save(tmp_path / "m.npz")
    for other in (method.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(other.transform(DATA), model.transform(DATA), atol=1e-12)
        assert other.get_params() == model.get_params()
    with pytest.raises(SmpcaError, match="cannot open"):
        (MPCA if method is SMPCA else SMPCA).load(tmp_path / "m.npz")


@every
def test_works_in_scikit_learn(method):
    data, loadings = low_rank(np.random.default_rng(1), count=90)
    labels = np.einsum("ijkn,i,j,k->n", data, *(v[:, -1] for v in loadings)) > 0
    estimator = method(sample_axis=0, flatten=True)
    assert clone(estimator).get_params() == estimator.get_params()
    name = f"{method.__name__.lower()}__ranks"
    search = GridSearchCV(make_pipeline(estimator, LogisticRegression()), {name: [(1, 1, 1), (3, 2, 2)]}, cv=3)
    search.fit(np.moveaxis(data, -1, 0), labels)
    assert search.best_params_ == {name: (3, 2, 2)}
    assert search.best_score_ > 0.8
    last_step = make_pipeline(clone(search.best_estimator_[0])).fit(np.moveaxis(data, -1, 0))
    assert last_step.transform(data[None, ..., 0]).shape == (1, 12)


def test_a_list_of_files_is_loaded_in_its_own_order(faces, small):
    images = load_images([faces / "7.png", faces / "2.png"], sample_axis=0)
    assert np.array_equal(images, small[[7, 2]] / np.float32(255))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: SMPCA().transform(DATA), "not fitted"),
        (lambda: SMPCA().fit(DATA).transform(DATA[1:]), r"\(9, 7, 4\).*\(8, 7, 4\)"),
        (lambda: SMPCA((3, 2, 2), tau=0.9).fit(DATA), "only one"),
        (lambda: SMPCA((3, 2.5, 2)).fit(DATA), "whole numbers"),
        (lambda: SMPCA().fit(DATA * np.nan), "NaN"),
        (lambda: SMPCA().set_params(rank=3), "no parameter"),
        (lambda: denoise(np.ones((20, 20, 3))), "sample_axis=None"),
    ],
)
def test_misuse_is_explained(call, words):
    with pytest.raises(SmpcaError, match=words):
        call()
