"""Internal: the services of a session, which join the engine to a real or a virtual network."""
