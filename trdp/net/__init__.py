"""Internal: sockets, timestamps and the timed sender. No protocol decisions."""
