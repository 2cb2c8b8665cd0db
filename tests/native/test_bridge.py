"""Machine code runs without Python's lock, and takes it again to call back."""

import threading

import pytest

from numpyro_npimcmc.native import bridge, tiered
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched, in_python
from numpyro_npimcmc.native.records import record


@record
class Waiter(Dispatching):
    waits: bool
    turns: int
    calls: int

    def wait(self) -> None:
        self.waits = True
        while self.is_waiting() and self.turns < 2_000_000_000:
            self.turns += 1

    @dispatched
    def is_waiting(self) -> bool:
        """A call of its own, so that LLVM reads the field every time."""
        return self.waits

    def fail(self) -> None:
        for i in range(10):
            self.call_back(i)
            self.calls += 1

    @dispatched
    def call_back(self, i: int) -> None:
        self._fail_at_three(i)

    @in_python
    def _fail_at_three(self, i: int) -> None:
        assert bridge.turn._is_owned()
        if i == 3:
            raise KeyError(i)


@pytest.fixture
def unlocking(monkeypatch):
    monkeypatch.setattr(bridge._local, "unlocks", True, raising=False)
    with bridge.turn:
        yield


def test_another_thread_gets_both_locks_meanwhile(unlocking):
    waiter = Waiter()

    def end_the_wait():
        while not waiter.turns:
            pass
        with bridge.turn:
            waiter.waits = False

    thread = threading.Thread(target=end_the_wait, daemon=True)
    thread.start()
    tiered.bind(Waiter.wait, waiter)()
    assert 0 < waiter.turns < 2_000_000_000
    thread.join()


def test_an_exception_passes_through_and_the_turn_is_kept(unlocking):
    waiter = Waiter()
    with pytest.raises(KeyError, match="3"):
        tiered.bind(Waiter.fail, waiter)()
    assert waiter.calls == 3
    assert bridge.turn._is_owned()


@pytest.mark.parametrize(("most", "unlocks"), [(0.0, False), (1e30, True)])
def test_code_that_calls_back_often_keeps_the_lock(most, unlocks):
    policy, waiter = bridge.Unlocking(most), Waiter()
    with policy.if_it_pays():
        assert not bridge.unlocks()
        with pytest.raises(KeyError):
            tiered.bind(Waiter.fail, waiter)()
        sum(range(10**6))  # longer than the clock's resolution
    with policy.if_it_pays():
        assert bridge.unlocks() == unlocks
    assert not bridge.unlocks()
