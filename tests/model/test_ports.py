import random

from fairlane.model.ports import has_port, port_masks, ports_from


def test_equal_sets_of_ports_are_spelled_alike():
    assert ports_from([(443, 443), (81, 90), (80, 80), (85, 86)]) == "80-90,443"
    assert ports_from([(22, 22), (22, 22)]) == 22


def test_a_switch_and_the_controller_agree_on_every_port_of_a_range():
    rng = random.Random(1)
    for _ in range(200):
        ranges = [sorted(rng.choices(range(1, 65536), k=2)) for _ in range(rng.randint(1, 3))]
        ports = ports_from(ranges)
        masks = port_masks(ports)
        edges = [end + step for pair in ranges for end in pair for step in (-1, 0, 1)]
        for port in [0, *edges, *rng.sample(range(65536), 20)]:
            inside = any(first <= port <= last for first, last in ranges)
            assert has_port(ports, port) == inside
            assert sum(port & (mask or 0xFFFF) == value for value, mask in masks) == inside
    assert port_masks("5000-5010") == [(5000, 0xFFF8), (5008, 0xFFFE), (5010, None)]
