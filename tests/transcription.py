"""Algorithm 1 of the paper, line by line in float64, sharing no code with the package."""

import numpy as np
from helpers import along


def leading(tensor, mode, rank):
    unfolded = np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
    return np.linalg.eigh(unfolded @ unfolded.T)[1][:, ::-1][:, :rank]


def smpca(data, ranks, tol=1e-6, max_iter=100):
    count, modes = data.shape[-1], range(len(ranks))
    flat = data.reshape(-1, count).astype(np.float64)
    center = flat.mean(axis=1, keepdims=True)
    for _ in range(200):
        weights = 1 / np.linalg.norm(flat - center, axis=0)
        center = flat @ weights[:, None] / weights.sum()
    signs = ((flat - center) / np.linalg.norm(flat - center, axis=0)).reshape(data.shape)

    def projected(skip=None):
        tensor = signs
        for mode in modes:
            tensor = tensor if mode == skip else along(tensor, loadings[mode].T, mode)
        return tensor

    loadings = [leading(signs, mode, ranks[mode]) for mode in modes]
    objective = [(projected() ** 2).sum() / count]
    for _ in range(max_iter):
        for mode in modes:
            loadings[mode] = leading(projected(skip=mode), mode, ranks[mode])
        objective.append((projected() ** 2).sum() / count)
        if abs(objective[-1] - objective[-2]) < tol:
            break
    return center.reshape(data.shape[:-1]), loadings, objective
