"""What the fuzzer found, and its targets' properties on their seeds and on seeded mutations of them."""

import random

import pytest

from fuzz_targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_holds_for_its_seeds_and_for_damaged_ones(name):
    target, chance = TARGETS[name], random.Random(name)
    seeds = target.seeds()
    assert seeds
    for seed in seeds:
        target.check(seed)
    for _ in range(50):
        data = bytearray(chance.choice(seeds))
        data[chance.randrange(len(data))] = chance.randrange(256)
        target.check(bytes(data[: chance.choice([None, chance.randrange(len(data))])]))
