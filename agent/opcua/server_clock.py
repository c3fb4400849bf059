"""How far a server's clock is from ours."""

# Coarse timestamps must not make the offset, and with it every source time, jitter.
_TOLERANCE_SECONDS = 0.5


class ServerClock:
    """`offset` is the server's time minus ours, in seconds."""

    def __init__(self) -> None:
        self.offset = 0.0

    def observe(self, sent: float, server_time: float, received: float) -> None:
        """The server stamped a response at some moment between our `sent` and `received`.

        That bounds the offset, which moves only as far as it must. A slow answer gives wide
        bounds and so cannot disturb it.
        """
        least, most = server_time - received, server_time - sent
        if least <= most and not (
            least - _TOLERANCE_SECONDS <= self.offset <= most + _TOLERANCE_SECONDS
        ):
            self.offset = min(max(self.offset, least), most)
