import contextvars
from concurrent.futures import ThreadPoolExecutor

import pytest

from rabitq_jax.core import threads


@pytest.fixture(autouse=True)
def four_threads(monkeypatch):
    monkeypatch.setattr(threads._native, "thread_count", lambda: 4)


def test_results_come_in_order_with_the_callers_context_and_few_pieces_ahead():
    factor, taken = contextvars.ContextVar("factor"), []
    factor.set(3)
    pieces = (taken.append(number) or number for number in range(100))
    for number, result in enumerate(threads.each(lambda x: x * factor.get(), pieces)):
        assert result == 3 * number and len(taken) <= number + 9
    assert number == 99


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(threads.each(lambda x: 1 / (x - 40), range(50)))


def test_the_caller_goes_on_alone_once_the_pool_refuses(monkeypatch):
    class Refusing(ThreadPoolExecutor):
        def submit(self, *arguments):
            if arguments[-1] == 5:
                self.shutdown()
            return super().submit(*arguments)

    monkeypatch.setattr(threads, "ThreadPoolExecutor", Refusing)
    assert list(threads.each(lambda x: -x, range(20))) == [-x for x in range(20)]
