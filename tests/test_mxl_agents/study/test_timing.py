"""Decision times that can be compared with one another."""

from mxl_agents.study import timing


def test_a_busy_spell_of_the_machine_counts_against_no_agent(monkeypatch):
    true_s = {"quick": 1.0, "slow": 3.0}
    slowdowns = iter([5, 5, 5, 1, 1, 2])
    monkeypatch.setattr(timing, "TIMING_ROUNDS", 3)
    monkeypatch.setattr(timing, "decision_time_s", lambda name, _: true_s[name] * next(slowdowns))
    assert timing.decision_times_s(list(true_s), world=None) == true_s
