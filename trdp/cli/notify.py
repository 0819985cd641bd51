"""Send a message data notification: a message that takes no reply."""

import argparse
import contextlib
import time

from trdp._units import SECOND
from trdp.cli._messages import Setup, add_sending
from trdp.cli._output import emit, write_line


def configure(parser: argparse.ArgumentParser) -> None:
    add_sending(parser, "notifications")


def run(args: argparse.Namespace) -> int:
    setup, sent = Setup(args), 0
    message, options = setup.message(), setup.options(args.com_id)
    with setup.session(args.com_id) as session, contextlib.suppress(KeyboardInterrupt):
        while sent < args.count:
            time.sleep(args.interval / SECOND if sent else 0)
            session.notify(*message, **options)
            sent += 1
    if args.json:
        emit({"event": "summary", "sent": sent})
    else:
        write_line(f"sent {sent}")
    return 0
