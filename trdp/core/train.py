"""Following the train: the session's topography counters come from the TTDB status telegram."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from trdp._errors import ClosedError, DecodeError
from trdp.core.names import Resolver
from trdp.sdt import sc32
from trdp.wire import train

if TYPE_CHECKING:
    from trdp.core.context import Event
    from trdp.core.telegram import Telegram
    from trdp.session import Session

STATUS_TIMEOUT = 5.0


class _Follower:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._heard = False
        self._fault: str | None = None

    def status(self, telegram: Telegram) -> None:
        try:
            status = train.decode_status(telegram.data)
        except DecodeError as error:
            self._complain(error.reason, f"the train status from {telegram.source} is ignored: {error}")
            return
        op_trn_topo_count = status.op_trn_topo_count
        if sc32(telegram.data[: train.STATUS_CHECKED]) == status.checksum:
            self._fault = None
        else:
            # The checksum does not cover the ETB counter, which therefore stays in use.
            op_trn_topo_count = 0
            self._complain("checksum", f"the train status from {telegram.source} has a wrong checksum")
        if isinstance(resolver := self._session._context.resolver, Resolver):
            resolver.status_sender = telegram.source
        self._heard = True
        self._set(status.etb_topo_count, op_trn_topo_count)

    def event(self, event: Event) -> None:
        if event.kind == "timeout" and self._heard:
            self._set(0, 0)

    def _set(self, etb_topo_count: int, op_trn_topo_count: int) -> None:
        with contextlib.suppress(ClosedError):
            self._session.set_topography(etb_topo_count=etb_topo_count, op_trn_topo_count=op_trn_topo_count)

    def _complain(self, fault: str, message: str) -> None:
        if fault != self._fault:
            self._fault = fault
            self._session._context.report("bad_train_status", message, train.STATUS_COM_ID)


def follow_train(session: Session) -> Callable[[], None]:
    """Start following, and give the function that stops it."""
    follower = _Follower(session)
    return session.subscribe(
        train.STATUS_COM_ID,
        group=train.STATUS_GROUPS,
        timeout=STATUS_TIMEOUT,
        callback=follower.status,
        on_event=follower.event,
    ).close
