"""Seeded token sets, and plain float64 answers that share no code with the library."""

import numpy as np


def ragged(lengths, dim, seed=0):
    """A list of sets of unit Gaussian tokens."""
    random = np.random.default_rng(seed)
    sets = [random.normal(size=(length, dim)) for length in lengths]
    return [(s / np.linalg.norm(s, axis=1, keepdims=True)).astype(np.float32) for s in sets]


def corpus(count, dim=32, queries=30, seed=0, shared=0.0):
    """Documents and queries of unit tokens: noisy words, from topics that have their own words.

    `shared` is the length of a direction common to all tokens, before they are normalised.
    """
    random = np.random.default_rng(seed)
    words = random.normal(size=(200, dim)) / np.sqrt(dim)
    topics = random.integers(200, size=(12, 25))
    common = shared * np.linalg.qr(random.normal(size=(dim, 1)))[0].T

    def draw(low, high):
        length = random.integers(low, high)
        tokens = words[random.choice(topics[random.integers(12)], length)] + common
        tokens += 0.4 * random.normal(size=(length, dim)) / np.sqrt(dim)
        return (tokens / np.linalg.norm(tokens, axis=1, keepdims=True)).astype(np.float32)

    return [draw(5, 30) for _ in range(count)], [draw(3, 10) for _ in range(queries)]


def flat(sets):
    return np.concatenate(sets), np.array([len(s) for s in sets])


def padded(sets, fill=np.nan, spare=2):
    lengths = np.array([len(s) for s in sets])
    array = np.full((len(sets), lengths.max() + spare, sets[0].shape[1]), fill, np.float32)
    for row, tokens in zip(array, sets, strict=True):
        row[: len(tokens)] = tokens
    return array, lengths


def chamfer(queries, documents):
    def pair(q, p):
        return (np.float64(q) @ np.float64(p).T).max(1, initial=-np.inf).sum()

    return np.array([[pair(q, p) for p in documents] for q in queries])


def neighbors(queries, documents, k=10):
    return np.argsort(-chamfer(queries, documents), axis=1, kind="stable")[:, :k]
