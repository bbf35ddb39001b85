import numpy as np
import pytest
from skimage import data


@pytest.fixture(scope="session")
def photo():
    """(64, 80, 3) bytes."""
    return np.ascontiguousarray(data.astronaut()[40:168:2, 140:300:2])


@pytest.fixture(scope="session")
def scratch():
    hole = np.zeros((64, 80), bool)
    hole[20:22, 8:70] = hole[6:56, 44:46] = True
    return hole


@pytest.fixture(scope="session")
def tripod(photo):
    """Ten frames in changing light as (frame, height, width, 3) bytes: clean, with passers-by, and where those are."""
    rng = np.random.default_rng(0)
    clean = np.array([photo * (0.8 + 0.2 * np.cos(t)) + rng.normal(0, 1, photo.shape) for t in range(10)])
    clean = clean.clip(0, 255).round().astype(np.uint8)
    covered, areas = clean.copy(), np.zeros(clean.shape[:3], bool)
    for number, (top, left) in enumerate([(4, 6), (40, 50), (22, 30), (10, 58), (44, 4)]):
        areas[2 * number, top : top + 16, left : left + 16] = True
        covered[2 * number, top : top + 16, left : left + 16] = data.coffee()[60 * number :][:16, 200:216]
    return clean, covered, areas
