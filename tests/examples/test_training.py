"""The two training examples, on small synthetic sets."""

import re

import numpy as np

from examples import hard_negatives, train_projection
from tests import reference


def test_training_through_the_quantizer_reports_all_three(capsys):
    train_projection.run(reference.clustered(600, 32)[0], dim=16, steps=5, batch=64)
    found = re.findall(r"([\d.]+) in float32, ([\d.]+) at 1 bit", capsys.readouterr().out)
    recalls = np.array(found, float)
    assert recalls.shape == (3, 2) and (recalls[:, 0] > recalls[:, 1]).all() and recalls.min() > 0.4


def test_mined_negatives_train_the_encoder_without_a_host_callback():
    documents = np.random.default_rng(0).normal(size=(1000, 16)).astype(np.float32)
    before, after = hard_negatives.run(documents, steps=100)
    assert before < 0.05 and after > 0.8
    batch = documents[:128], documents[:128], np.arange(128, dtype=np.int32)
    step = hard_negatives.train_step.lower(*hard_negatives.set_up(documents, 100, 0), *batch)
    assert set(re.findall(r"custom_call @([\w.]+)", step.as_text())) == {"rabitq_jax"}
