"""Internal: the protocol rules. Datagrams and the time go in; no sockets, threads or clocks."""
