"""Multi-vector engines from PyPI, as optional peers. Both need PyTorch.

A search takes the numbers of some queries. The effort stands for the documents that an engine
scores in full, and sets its other widths in step.
"""

import math
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from experiments.harness import VectorSets
from experiments.harness.sweep import Search


class Engine(Protocol):
    module: str

    def build(self, data: VectorSets, path: Path) -> None: ...

    def load(self, data: VectorSets, path: Path) -> Search: ...


def _tensors(sets: list[np.ndarray]) -> list[Any]:
    import torch

    return [torch.from_numpy(each) for each in sets]


def _ids(found: list[list[tuple[int, float]]], k: int) -> np.ndarray:
    return np.array([[id_ for id_, _ in each] + [-1] * (k - len(each)) for each in found])


class FastPlaid:
    module = "fast_plaid"

    def build(self, data: VectorSets, path: Path) -> None:
        from fast_plaid.search import FastPlaid

        FastPlaid(str(path / "index"), device="cpu").create(_tensors(data.documents()))

    def load(self, data: VectorSets, path: Path) -> Search:
        from fast_plaid.search import FastPlaid

        index, queries = FastPlaid(str(path / "index"), device="cpu"), _tensors(data.queries())

        def search(numbers: np.ndarray, k: int, n: int) -> np.ndarray:
            widths = {"n_full_scores": 4 * n, "n_ivf_probe": math.ceil(math.sqrt(n) / 4)}
            found = index.search([queries[i] for i in numbers], k, show_progress=False, **widths)
            return _ids(found, k)

        return search


class Warp:
    module = "xtr_warp"

    def build(self, data: VectorSets, path: Path) -> None:
        from xtr_warp.search import XTRWarp

        XTRWarp(str(path / "index")).create(_tensors(data.documents()), "cpu", show_progress=False)

    def load(self, data: VectorSets, path: Path) -> Search:
        from xtr_warp.search import XTRWarp

        index, queries = XTRWarp(str(path / "index")).load("cpu"), _tensors(data.queries())

        def search(numbers: np.ndarray, k: int, n: int) -> np.ndarray:
            widths = {"nprobe": n // 2, "bound": 4 * n, "centroid_score_threshold": 0.0}
            found = index.search([queries[i] for i in numbers], k, show_progress=False, **widths)
            return _ids(found, k)

        return search


ENGINES: dict[str, Engine] = {"fast-plaid": FastPlaid(), "xtr-warp": Warp()}
