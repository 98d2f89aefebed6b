from scripts.count_samplers import every_chance


def test_counts_fit_their_laws_into_the_tails():
    assert {name: p for name, p in every_chance(2_000_000) if not p > 1e-4} == {}
