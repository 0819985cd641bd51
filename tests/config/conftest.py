import itertools

import pytest


@pytest.fixture
def xml(tmp_path):
    """Writes a description: the interface is on line 2, what is in it starts on line 3."""
    serial = itertools.count()

    def write(inside="", sets="", more="", interface='name="eth0" host-ip="10.0.1.1"'):
        path = tmp_path / f"device{next(serial)}.xml"
        path.write_text(
            f'<device host-name="dev">\n<bus-interface-list><bus-interface {interface}>\n{inside}\n'
            f"</bus-interface></bus-interface-list><data-set-list>\n{sets}\n</data-set-list>{more}</device>"
        )
        return path

    return write
