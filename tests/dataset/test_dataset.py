import math
import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import vectors
from trdp import DecodeError, ParameterError
from trdp.dataset import LOCATION, Antivalent, Dataset, Element, element, from_class
from trdp.dataset._dataset import MAX_DEPTH, MAX_SIZE
from trdp.dataset._types import NUMBERS, TEXTS, TYPES, limits


def one(kind, **options):
    return Dataset("D", [Element("x", kind, **options)])


def from_vector(vector, id):
    def kind(item):
        return item["type"] if isinstance(item["type"], str) else from_vector(vector, item["type"])

    items = vector["datasets"][str(id)]
    return Dataset("D", [Element(item["name"], kind(item), array_size=item["arraySize"]) for item in items])


@pytest.mark.parametrize("vector", vectors("datasets"), ids=lambda vector: vector["name"])
def test_recordings_of_tcnopen_match_both_ways(vector):
    dataset, data = from_vector(vector, vector["datasetId"]), bytes.fromhex(vector["fields"]["data"])
    assert dataset.marshal(vector["values"], raw=True) == data
    assert dataset.unmarshal(data, raw=True) == vector["values"]
    assert dataset.marshal(dataset.unmarshal(data)) == data
    for size in range(len(data)):
        with pytest.raises(DecodeError, match="is cut off"):
            dataset.unmarshal(data[:size])


def scalars(kind, scale):
    if kind == "BOOL8":
        return st.booleans()
    if kind == "ANTIVALENT8":
        return st.sampled_from(Antivalent)
    if kind.startswith("REAL"):
        return st.floats(width=int(kind[4:]), allow_nan=False)
    if ticks := {"TIMEDATE48": 65536, "TIMEDATE64": 10**6}.get(kind):
        return st.integers(0, 2**32 * ticks - 1).map(lambda n: n / ticks)
    return st.integers(*limits(kind)).map(lambda n: n if scale == 1 else n / round(1 / scale))


def draw_dataset(draw, depth):
    elements = []
    for index in range(draw(st.integers(1, 4))):
        nest = depth and draw(st.booleans())
        kind = draw_dataset(draw, depth - 1) if nest else draw(st.sampled_from(sorted(TYPES)))
        size = draw(st.sampled_from([1, 1, 0, 3]))
        if not size:
            elements.append(Element(f"count{index}", draw(st.sampled_from(["UINT8", "INT16", "UINT32"]))))
        scalable = kind in NUMBERS and "INT" in kind and "64" not in kind
        scale = draw(st.sampled_from([1, 0.1, 0.001])) if scalable else 1
        elements.append(Element(f"field{index}", kind, array_size=size, scale=scale))
    return Dataset("D", elements)


def draw_values(draw, dataset):
    values = {}
    for item in dataset.elements:
        if item.name.startswith("count"):
            values[item.name] = count = draw(st.integers(0, 3))
            continue
        size = item.array_size or count
        if item.type in TEXTS:
            letters = "aZ ~" + "ü€" * (item.type == "UTF16")
            values[item.name] = draw(st.text(letters, max_size=size))
            continue
        nested = isinstance(item.type, Dataset)
        items = [
            draw_values(draw, item.type) if nested else draw(scalars(item.type, item.scale))
            for _ in range(size)
        ]
        values[item.name] = items[0] if item.array_size == 1 else items
    return values


@settings(max_examples=150)
@given(st.data())
def test_random_datasets_round_trip(data):
    dataset = draw_dataset(data.draw, 2)
    values = draw_values(data.draw, dataset)
    wire = dataset.marshal(values)
    assert dataset.unmarshal(wire) == values
    assert dataset.size in (None, len(wire)) and len(wire) <= dataset.max_size
    assert not any(dataset.marshal(dataset.zeros()))
    noise = data.draw(st.binary(max_size=80))
    try:
        assert dataset.unmarshal(noise).keys() == values.keys()
    except DecodeError as error:
        assert error.reason == "bad_dataset"


@pytest.mark.parametrize(
    ("dataset", "value", "data"),
    [
        (one("INT16", scale=0.01, offset=-1), -0.97, "0003"),
        (one("UINT8", scale=0.1), 0.3, "03"),
        (one("UINT8", scale=1000), 25000, "19"),
        (one("INT8", scale=-2), 6, "fd"),
        (one("UINT64", offset=-1), 2**64 - 2, "ff" * 8),
        (one("REAL32", scale=2, offset=1), 4.0, "3fc00000"),
        (one("BOOL8"), True, "01"),
        (one("ANTIVALENT8"), Antivalent.FALSE, "01"),
        (one("CHAR8", array_size=6), "Tür", "54c3bc720000"),
        (one("CHAR8", array_size=2), "\udcff", "ff00"),
        (one("UTF16", array_size=3), "🚆", "d83dde860000"),
        (one("CHAR8", array_size=0), "rest", "72657374"),
        (one("TIMEDATE48"), 1.5, "000000018000"),
        (one("TIMEDATE64"), 4294967295.999999, "ffffffff000f423f"),
    ],
)
def test_values_are_scaled_text_and_seconds(dataset, value, data):
    assert dataset.marshal({"x": value}).hex() == data
    back = dataset.unmarshal(bytes.fromhex(data))["x"]
    assert (back, type(back)) == (value, type(value))


def test_an_antivalent_takes_a_bool_by_its_meaning():
    dataset = one("ANTIVALENT8", array_size=2)
    assert dataset.marshal({"x": [True, False]}) == b"\2\1"
    assert [bool(value) for value in dataset.unmarshal(b"\2\1")["x"]] == [True, False]
    assert dataset.unmarshal(b"\0\x09")["x"] == [Antivalent.ERROR, Antivalent.UNDEFINED]


def test_a_time_may_be_a_datetime_and_its_fraction_carries():
    when = datetime(2023, 11, 14, 22, 13, 22, 999999, UTC)
    assert one("TIMEDATE64").marshal({"x": when}).hex() == "6553f102000f423f"
    assert one("TIMEDATE48").marshal({"x": when}).hex() == "6553f1030000"
    assert one("TIMEDATE32").marshal({"x": when}).hex() == "6553f102"


DOOR = Dataset("Door", [Element("id", "UINT8"), Element("closed", "BOOL8")])
CAR = Dataset("Car", [Element("n", "UINT8"), Element("doors", DOOR, array_size=0), Element("lead", DOOR)])
SHUT = {"id": 1, "closed": True}


@pytest.mark.parametrize(
    ("dataset", "values", "message"),
    [
        (one("UINT8"), {"x": 256}, "D.x is 256: give a whole number from 0 to 255"),
        (one("INT8"), {"x": 1.5}, "D.x is 1.5: give a whole number from -128 to 127"),
        (one("UINT8"), {"x": 10**5000}, "D.x is too large"),
        (one("UINT8", scale=0.1), {"x": 25.6}, "D.x is 25.6: give a number from 0.0 to 25.5"),
        (one("UINT8", scale=0.1), {"x": math.nan}, "D.x is nan"),
        (one("UINT8", scale=0.1), {"x": "1"}, "D.x is '1'"),
        (one("REAL32"), {"x": 1e39}, "D.x is 1e+39"),
        (one("BOOL8"), {"x": "false"}, "give true or false"),
        (one("ANTIVALENT8"), {"x": 4}, "D.x is 4"),
        (one("TIMEDATE48"), {"x": -1}, "D.x is -1"),
        (one("TIMEDATE64"), {"x": datetime(2020, 1, 1)}, "with a time zone"),
        (one("CHAR8", array_size=3), {"x": "Tür"}, "D.x is 4 bytes of UTF-8: shorten it to 3"),
        (one("CHAR8", array_size=3), {"x": 5}, "give text"),
        (one("INT16", array_size=3), {"x": [1, 2]}, "D.x has 2 items: give 3"),
        (one("INT16", array_size=2), {"x": [1, None]}, "D.x[1] is None"),
        (one("INT16", array_size=2), {"x": 1}, "give a list"),
        (DOOR, {"id": 1}, "Door.closed is missing"),
        (DOOR, defaultdict(int), "Door.id is missing"),
        (DOOR, {"id": 1, "closde": True}, "Door.closde is not a field: did you mean closed?"),
        (DOOR, SHUT | {"zzz": 1}, "Door.zzz is not a field: the fields are id, closed"),
        (DOOR, [1, True], "give a dict"),
        (CAR, {"doors": [SHUT, SHUT | {"id": -1}], "lead": SHUT}, "Car.doors[1].id is -1"),
        (CAR, {"doors": [], "lead": SHUT | {"closed": 2}}, "Car.lead.closed is 2"),
        (CAR, {"n": 2, "doors": [SHUT], "lead": SHUT}, "Car.doors has 1 items: give 2 (n is 2)"),
        (CAR, {"n": "2", "doors": [SHUT], "lead": SHUT}, "Car.n is '2'"),
        (CAR, {"doors": [SHUT] * 256, "lead": SHUT}, "Car.doors has 256 items: n counts at most 255"),
        (one("UINT8", array_size=0), {"x": bytes(MAX_SIZE + 1)}, f"no telegram carries over {MAX_SIZE}"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_value_that_does_not_fit_is_refused_by_name(dataset, values, message):
    with pytest.raises(ParameterError, match=re.escape(message)):
        dataset.marshal(values)


def test_a_count_from_the_network_cannot_exceed_the_data():
    dataset = Dataset("D", [Element("n", "INT32"), Element("cars", CAR, array_size=0)])
    with pytest.raises(DecodeError, match="cars is cut off"):
        dataset.unmarshal(b"\x7f\xff\xff\xff" + bytes(100))
    with pytest.raises(DecodeError, match="n is -1"):
        dataset.unmarshal(b"\xff\xff\xff\xff")


def test_merging_changes_only_what_is_given_and_counts_again():
    before = CAR.zeros()
    after = CAR.merge(before, {"doors": [SHUT, SHUT], "lead": {"id": 9}})
    after = CAR.merge(after, {"doors": {1: {"closed": False}}})
    assert CAR.marshal(after).hex() == "02" + "0101" + "0100" + "0900"
    assert before == CAR.zeros() and SHUT["closed"]
    with pytest.raises(ParameterError, match=r"Car\.doors has 2 items.* no item 2"):
        CAR.merge(after, {"doors": {2: SHUT}})
    with pytest.raises(ParameterError, match=r"Car\.lead\.di is not a field"):
        CAR.merge(after, {"lead": {"di": 1}})


def test_size_and_nesting_have_limits():
    assert one("UINT8", array_size=MAX_SIZE).size == MAX_SIZE
    with pytest.raises(ParameterError, match="array size"):
        one("UINT8", array_size=MAX_SIZE + 1)
    with pytest.raises(ParameterError, match="split it"):
        one(one("UINT8", array_size=MAX_SIZE), array_size=MAX_SIZE)
    dataset, values = one("UINT8"), {"x": 256}
    for _ in range(MAX_DEPTH - 1):
        dataset, values = one(dataset), {"x": values}
    with pytest.raises(ParameterError, match=rf"D(\.x){{{MAX_DEPTH}}} is 256"):
        dataset.marshal(values)
    with pytest.raises(ParameterError, match="flatten it"):
        one(dataset)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: one("UNIT16"), "did you mean UINT16"),
        (lambda: one("UINT8", scale=0), "the scale of element x"),
        (lambda: one("UINT8", offset=2e30), "the offset of element x"),
        (lambda: one("CHAR8", scale=2), "not a number"),
        (lambda: one(Dataset("E", [])), "which is empty"),
        (lambda: one(one("CHAR8", array_size=0)), "has no count"),
        (lambda: Dataset("D", [Element("a", "CHAR8", array_size=0), Element("b", "UINT8")]), "has no count"),
        (lambda: Dataset("D", [Element("a", "UINT8")] * 2), "two elements are named a"),
        (lambda: from_class(dict), "is not a dataset"),
        (lambda: from_class(dataclass(type("C", (), {"__annotations__": {"a": int}}))), "has no wire type"),
    ],
)
def test_a_layout_that_cannot_work_is_refused(make, message):
    with pytest.raises(ParameterError, match=message):
        make()


@dataclass
class Leaf:
    gap: float = element("UINT16", scale=0.1, unit="mm")


@dataclass
class Doorway:
    label: str = element("CHAR8", array_size=4)
    count: int = element("UINT8")
    leaves: list[Leaf] = element(Leaf, array_size=0)  # noqa: RUF009


def test_a_typed_class_is_a_dataset():
    dataset = from_class(Doorway)
    data = dataset.marshal(Doorway(label="A1", leaves=[Leaf(1.5), Leaf()]))
    assert data == b"A1\0\0\2\0\x0f\0\0"
    values = dataset.unmarshal(data)
    assert values == Doorway("A1", 2, [Leaf(1.5), Leaf(0)])
    assert dataset.marshal(dataset.merge(values, {"leaves": {1: {"gap": 0.1}}})) == data[:-1] + b"\1"
    assert dataset.zeros() == Doorway()
    assert from_class(Leaf).units == {"gap": "mm"} and from_class(Doorway) is dataset


def test_the_location_packet_has_the_documented_offsets():
    data = LOCATION.marshal(LOCATION.zeros() | {"TIME_UTC": 1, "POSITION_LAT": 1, "CLIMB_ERROR_EST": 2})
    assert len(data) == LOCATION.size == 57
    assert {at: byte for at, byte in enumerate(data) if byte} == {8: 1, 13: 0x3F, 14: 0x80, 53: 0x40}
