"""Races MultiVectorIndex, the FDE encoder and exact Chamfer against peers, on one core.

    python -m experiments.race_multivector --data=foldoc

Recall is against the exact Chamfer top 10. The peers are two engines, fast-plaid and xtr-warp-rs,
and two pipelines that a user can assemble: muvfde encodings (20 repetitions, 5 SimHash bits, 16
dimensions), searched by a matrix product or by rabitqlib, and reranked by maxsim-cpu. Those that
are not installed are left out. Our index also runs with MUVERA's own FDE, outside the ratio. The
method is that of experiments.race, except that the indexes are built on one core too.
"""

import importlib.util
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import rabitq_jax
from experiments import harness
from experiments.harness import Option, cache, plots, sweep, timing
from experiments.shared.engines import ENGINES

K = 10
RECALLS = (0.9, 0.95, 0.99)
PEER_MODULES = ("maxsim_cpu", "muvfde", "rabitqlib")
PIPELINES = ("muvfde+product", "muvfde+rabitqlib")
ENCODERS = {sweep.OURS: None, f"{sweep.OURS}-fde": "fde"}
CONTENDERS = (*ENCODERS, *PIPELINES, *ENGINES)


def peer_encode(sets: list[np.ndarray], is_document: bool) -> np.ndarray:
    import muvfde

    config = muvfde.fixed_dimensional_encoding_config()
    config.set_num_repetitions(20)
    config.set_num_simhash_projections(5)
    config.set_projection_dimension(16)
    config.set_projection_type(muvfde.projection_type.AMS_SKETCH)
    kinds = muvfde.encoding_type
    config.set_encoding_type(kinds.AVERAGE if is_document else kinds.DEFAULT_SUM)
    config.enable_fill_empty(is_document)
    return np.stack([muvfde.generate_fixed_dimensional_encoding(each, config) for each in sets])


def peer_searches(data: harness.VectorSets, folder: Path) -> dict[str, sweep.Search]:
    """A search takes a range of query numbers."""
    import maxsim_cpu
    import rabitqlib

    documents, queries = data.documents(), data.queries()
    saved = cache.built(
        folder / "muvfde", lambda path: np.save(path / "encodings", peer_encode(documents, True))
    )
    encodings = np.load(saved.path / "encodings.npy")
    codes = rabitqlib.IvfIndex(encodings.shape[1], 1, nbits=1, metric="ip", seed=1)
    codes.add(encodings)

    def by_product(encoded: np.ndarray, count: int) -> np.ndarray:
        return np.argpartition(-(encoded @ encodings.T), count, axis=1)[:, :count]

    def pipeline(shortlist: Callable[[np.ndarray, int], np.ndarray]) -> sweep.Search:
        def search(numbers: np.ndarray, k: int, candidates: int) -> np.ndarray:
            asked = [queries[i] for i in numbers]
            shortlists, found = shortlist(peer_encode(asked, False), candidates), []
            for query, ids in zip(asked, shortlists, strict=True):
                scores = maxsim_cpu.maxsim_scores_variable(query, [documents[i] for i in ids])
                found.append(ids[np.argsort(-scores)[:k]])
            return np.stack(found)

        return search

    return {
        "muvfde+product": pipeline(by_product),
        "muvfde+rabitqlib": pipeline(lambda encoded, count: codes.search(encoded, count, 1)[0]),
    }


def our_build(data: harness.VectorSets, encoder: str | None, path: Path) -> None:
    index = rabitq_jax.MultiVectorIndex.build(data.tokens, data.lengths, encoder=encoder)
    index.save(path / "index")


def installed(run: harness.Run, wanted: tuple[str, ...]) -> list[str]:
    """Those of some contenders that can run, imported before anything is timed."""
    needs = dict.fromkeys(PIPELINES, PEER_MODULES) | {n: (e.module,) for n, e in ENGINES.items()}
    found = []
    for name in wanted:
        if absent := [each for each in needs.get(name, ()) if not importlib.util.find_spec(each)]:
            print(f"{name} is left out: {', '.join(absent)} not installed")
            run.numbers.setdefault("not installed", []).append(name)
            continue
        for module in needs.get(name, ()):
            importlib.import_module(module)
        found.append(name)
    return found


def our_search(data: harness.VectorSets, path: Path) -> sweep.Search:
    index = rabitq_jax.load(path / "index")
    starts = np.concatenate([[0], np.cumsum(data.query_lengths)])

    def search(numbers: np.ndarray, k: int, candidates: int) -> np.ndarray:
        tokens = data.query_tokens[starts[numbers[0]] : starts[numbers[-1] + 1]]
        found = index.search(tokens, data.query_lengths[numbers], k=k, candidates=candidates)
        return np.asarray(found.ids)

    return search


def kernel_rows(data: harness.VectorSets, with_peers: bool, rounds: int) -> list[dict]:
    """The speed of encoding 1,000 documents, and of scoring them against 20 queries."""
    documents, queries = data.documents()[:1000], data.queries()[:20]
    flat = np.concatenate(documents), data.lengths[:1000]
    fde = rabitq_jax.FDE.create(0, data.dim, repetitions=20, simhash_bits=5, projection_dim=16)
    calls: dict[str, Callable[[], object]] = {
        "encode": lambda: fde.encode_documents(*flat),
        "chamfer": lambda: [rabitq_jax.chamfer(q, np.array([len(q)]), *flat) for q in queries],
    }
    if with_peers:
        from maxsim_cpu import maxsim_scores_variable

        calls["muvfde"] = lambda: peer_encode(documents, True)
        calls["maxsim-cpu"] = lambda: [maxsim_scores_variable(q, documents) for q in queries]
    seconds = timing.fastest(calls, min(rounds, 4))
    rows = []
    for work, count, ours, peer in (
        ("documents encoded a second", len(documents), "encode", "muvfde"),
        ("Chamfer pairs a second", len(documents) * len(queries), "chamfer", "maxsim-cpu"),
    ):
        rows.append({"work": work, sweep.OURS: round(count / seconds[ours])})
        if with_peers:
            rows[-1] |= {"peer": peer, "its speed": round(count / seconds[peer])}
            rows[-1]["ratio"] = round(seconds[peer] / seconds[ours], 2)
    return rows


@harness.define(
    data="sets",
    only=Option((), f"The contenders to run, if not all of {', '.join(CONTENDERS)}."),
    recalls=Option(RECALLS, "The recalls at which QPS is measured.", quick=(0.9,)),
    reuse=Option(False, "Keeps the last run's rabitq_jax index."),
    rounds=Option(5, "Timed runs of each effort.", quick=1),
    margin=Option(1.5, "A peer this many times slower than the fastest gets only two runs."),
    documents=Option(0, "Documents to sample, or 0 for all.", quick=100),
    queries=Option(200, "Queries, or 0 for all.", quick=10),
)
def study(
    run: harness.Run,
    only: tuple[str, ...],
    recalls: tuple[float, ...],
    reuse: bool,
    rounds: int,
    margin: float,
    documents: int,
    queries: int,
) -> None:
    if set(only) - set(CONTENDERS):
        raise ValueError(f"--only takes {', '.join(CONTENDERS)}, not {', '.join(only)}")
    wanted = installed(run, only or CONTENDERS)
    with_peers = any(name in PIPELINES for name in wanted)

    sets, markdown = run.vector_sets(documents, queries), ""
    figure, panels = plots.panels(len(sets), 2)
    for data, axes in zip(sets, panels, strict=True):
        searches, costs = {}, {}
        with cache.folder_for(data) as folder:
            for name in wanted:
                path = folder / f"multivector-{name}"
                if name in ENCODERS:
                    built = cache.built(path, partial(our_build, data, ENCODERS[name]), not reuse)
                    searches[name] = our_search(data, built.path)
                elif name in ENGINES:
                    built = cache.built(path, partial(ENGINES[name].build, data))
                    searches[name] = ENGINES[name].load(data, built.path)
                else:
                    continue
                costs[name] = {"build s": round(built.seconds, 1), "MB": round(built.size() / 1e6)}
            with timing.one_core():
                if with_peers:
                    searches |= {
                        n: s for n, s in peer_searches(data, folder).items() if n in wanted
                    }
                numbers = np.arange(len(data.query_lengths))
                efforts = sweep.ladder(K, min(len(data.lengths), sweep.MAX_EFFORT))
                spans = {
                    name: sweep.brackets(search, numbers, data.truth(K), efforts, recalls)
                    for name, search in searches.items()
                }
                results = sweep.measure(searches, spans, [numbers], K, rounds, margin)
                kernels = kernel_rows(data, with_peers, rounds)

        rows = sweep.table_rows(costs, {f"@{r:g}": (results, r) for r in recalls})
        markdown += f"### {data.name}\n\n{run.table(f'{data.name}, search', rows)}\n"
        markdown += run.table(f"{data.name}, kernels", kernels) + "\n"
        run.numbers[f"{data.name}, points"] = {name: r.points for name, r in results.items()}
        sweep.draw(axes, results, CONTENDERS, K)
        axes.set_title(data.name)
    run.path(".md").write_text(markdown)
    plots.legend(figure, 3)
    run.save(figure)


if __name__ == "__main__":
    with timing.one_core():  # From the start, because it times jitted code.
        study.main()
