"""A central control unit on two planes: it turns the driver's command into a brake demand and a door release.

An example of the library, not of vehicle safety design. docs/ccu.md walks through it.
"""

import argparse
import logging
import signal
import sys
import time
from pathlib import Path
from typing import Any
from uuid import UUID

import trdp

HERE = Path(__file__).parent
DEVICE = trdp.config.load(HERE / "ccu.xml")
# Part of every safety code, and not in the XML. A real CCU reads it from the consist's configuration.
CONSIST_UUID = UUID("6f1c2a9e-5b7d-4e13-9a48-d2c3e5f7b1a4")
LEAD_NS = 5_000_000

log = logging.getLogger("ccu")


def read(subscription: trdp.Subscription) -> dict[str, Any] | None:
    """None unless the values can be trusted: they have come, in time, whole, and with SDT's approval."""
    telegram = subscription.latest
    try:
        return telegram.values if telegram and telegram.valid else None
    except trdp.DecodeError:
        return None


class Ccu:
    def __init__(self, session: trdp.Session) -> None:
        self.session = session
        self.driver = session.subscriptions["DriverCommand"]
        self.odometry = session.subscriptions["Odometry"]
        self.brakes = session.publishers["BrakeDemand"]
        self.doors = session.publishers["DoorRelease"]
        diagnosis = DEVICE.telegram("Diagnosis")
        session.listen(diagnosis.com_id, self.diagnose, reply_dataset=diagnosis.dataset)

    def step(self) -> None:
        """Once per cycle, changed or not: each put moves the safe counter, which shows that we are alive."""
        command, odometry = read(self.driver), read(self.odometry)
        self.brakes.put({"brake": command["brake"] if command else 100, "emergency": not command})
        self.doors.put(
            {"release": bool(command and command["open_doors"] and odometry and not odometry["speed"])}
        )

    def diagnose(self, request: trdp.Request) -> dict[str, Any]:
        counters = self.session.counters()
        return {
            "driver_channel": self.driver.sdt_reason,
            "planes_alive": sum(plane["alive"] for plane in counters["planes"].values()),
            "missed_launches": counters["send"]["missed"] % 2**32,
        }

    def run(self) -> None:
        """Step shortly before each launch, on the launch times' own clock, so that the two cannot drift."""
        cycle_ns = round(self.brakes.cycle * 1e9)
        while True:
            time.sleep((cycle_ns - (self.session.now_ns() + LEAD_NS) % cycle_ns) / 1e9)
            self.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("planes", nargs=2, metavar="INTERFACE")
    parser.add_argument("--apply-schedule", action="store_true", help="set up the gates of both interfaces")
    args = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    log.setLevel(logging.INFO)
    for stop in signal.SIGINT, signal.SIGTERM:
        signal.signal(stop, lambda *_: sys.exit())
    try:
        with trdp.Session.from_config(
            DEVICE,
            interface=args.planes,
            consist_uuid=CONSIST_UUID,
            schedule=HERE / "schedule.toml",
            apply_schedule=args.apply_schedule,
            on_event=lambda event: log.info("%s: %s", event.kind, event.message),
        ) as session:
            ccu = Ccu(session)
            log.info("running: %s", ccu.brakes.timing)
            ccu.run()
    except trdp.TrdpError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
