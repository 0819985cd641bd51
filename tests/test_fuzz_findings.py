"""The fuzzer's properties, on seeds and on seeded mutations, and what the stress runs found."""

import random
import time

import pytest

import trdp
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


def test_the_wait_for_the_sender_is_a_second_however_slow_each_look_is():
    looks = []

    def slow_look():
        looks.append(time.sleep(0.25))
        assert len(looks) <= 6
        return False

    with trdp.Session(echo=False, statistics=False) as session:
        assert not session._sending.soon(slow_look)
