"""Runs every study, and exits with status 1 if any fails.

python -m experiments.all --quick
python -m experiments.all --data=fashion,wordnet --multivector_data=foldoc
"""

import traceback
from collections.abc import Sequence
from typing import Any

import jax
from absl import app, flags

from experiments import harness
from experiments.harness.study import define_shared_flags


def run_all(
    studies: Sequence[harness.Study],
    out: str,
    data: Sequence[str] = (),
    multivector_data: Sequence[str] = (),
    **shared: Any,
) -> dict[str, str]:
    """Each study's outcome. One that fails or breaks does not stop the rest."""
    sources = {"vectors": data, "sets": multivector_data, None: ()}
    outcomes = {}
    for study in studies:
        if study.missing():
            outcomes[study.name] = f"skipped: needs {', '.join(study.missing())}"
            continue
        print(f"\n== {study.name}", flush=True)
        try:
            failed = study.run(out, data=sources[study.data], **shared).failed
            outcomes[study.name] = f"FAILED: {'; '.join(sorted(failed))}" if failed else "passed"
        except Exception as error:
            traceback.print_exc()
            outcomes[study.name] = f"FAILED: {error}"
        jax.clear_caches()
    return outcomes


def main(arguments: list[str]) -> int:
    given = flags.FLAGS
    studies = [s for s in harness.find_studies() if s.name.startswith(tuple(given.only or [""]))]
    if arguments[1:] or not studies:
        raise app.UsageError("choose studies by the start of their names: --only=rabitq,angle", 2)
    shared = {"metric": given.metric, "seed": given.seed, "quick": given.quick}
    outcomes = run_all(studies, given.out, given.data, given.multivector_data, **shared)
    print("".join(f"\n{name:28}{outcome}" for name, outcome in outcomes.items()))
    return int(any(outcome.startswith("FAILED") for outcome in outcomes.values()))


if __name__ == "__main__":
    define_shared_flags()
    flags.DEFINE_list("multivector_data", [], "As --data, for the multi-vector studies.")
    flags.DEFINE_list("only", [], "Runs the studies whose names start with one of these.")
    app.run(main)
