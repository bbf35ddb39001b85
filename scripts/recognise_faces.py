"""The accuracy of the recognition recipe on the ORL faces, with clean and with contaminated training pictures."""

import numpy as np
from common import face_folder, noise_of, print_heading, print_row
from scipy.spatial.distance import cdist

from smpca_cli import MPCA, SMPCA, contaminate, load_images

RANKS, KNOWN_A_SUBJECT, SPLITS = (10, 10, 1), 5, 20
# (per, sigma, outlier probability, outlier scale)
NOISES = [None, *((per, *column) for per in ("cell", "image") for column in ((0.05, 0.2, 10), (0.1, 0.4, 10)))]


def accuracies(images: np.ndarray, subjects: np.ndarray, noise: tuple | None, seed: int) -> list[float]:
    """The percentage named rightly from the pixels, from MPCA's cores and from SMPCA's, on one random split."""
    rng, known = np.random.default_rng(seed), np.zeros(len(images), bool)
    for subject in np.unique(subjects):
        known[rng.permutation(np.flatnonzero(subjects == subject))[:KNOWN_A_SUBJECT]] = True
    training, probes = images[known], images[~known]
    if noise:
        training = contaminate(training, per=noise[0], **noise_of(noise[1:]), seed=seed, sample_axis=0)
    features = [lambda x: x.reshape(len(x), -1)]
    features += [method(RANKS, sample_axis=0, flatten=True).fit(training).transform for method in (MPCA, SMPCA)]
    nearest = [cdist(of(probes), of(training)).argmin(axis=1) for of in features]
    return [100 * np.mean(subjects[known][found] == subjects[~known]) for found in nearest]


def main() -> None:
    files = sorted((face_folder().parent / "orl").glob("*/*.pgm"))
    images, subjects = load_images(files, sample_axis=0), np.array([file.parent.name for file in files])
    print_heading("Training pictures", "Pixels", "MPCA", "SMPCA", "SMPCA - MPCA")
    for noise in NOISES:
        scores = np.array([accuracies(images, subjects, noise, seed) for seed in range(SPLITS)])
        scores = np.column_stack([scores, scores[:, 2] - scores[:, 1]])
        errors = scores.std(axis=0, ddof=1) / np.sqrt(SPLITS)
        cells = (f"{mean:.2f} ± {error:.2f}" for mean, error in zip(scores.mean(axis=0), errors, strict=True))
        print_row(["per {}: {:g}, {:g}, {:g}".format(*noise) if noise else "clean", *cells])


if __name__ == "__main__":
    main()
