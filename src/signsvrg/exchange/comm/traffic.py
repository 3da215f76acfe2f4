"""What a rank has sent, and how long it has waited for it."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch


class Traffic:
    def __init__(self) -> None:
        self.bits_sent = 0
        self.link_bits_sent = 0  # those of them that left the island
        self._seconds = 0.0
        self._events: deque[tuple[torch.cuda.Event, torch.cuda.Event]] = deque()

    def counts(self) -> dict[str, int]:
        return {"bits_sent": self.bits_sent, "link_bits_sent": self.link_bits_sent}

    def restore(self, counts: Mapping[str, Any]) -> None:
        """Older states have one count, since every rank was an island."""
        self.bits_sent = counts["bits_sent"]
        self.link_bits_sent = counts.get("link_bits_sent", self.bits_sent)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        counts, seconds = self.counts(), self.wait_seconds
        try:
            yield
        finally:
            self.restore(counts)
            self._seconds = seconds
            self._events.clear()

    @property
    def wait_seconds(self) -> float:
        while self._events and self._events[0][1].query():
            start, end = self._events.popleft()
            self._seconds += start.elapsed_time(end) / 1e3
        return self._seconds

    def start_waiting(self, device: torch.device) -> Callable[[], None]:
        """Returns the function that ends the wait. On CUDA it is the stream that waits, and not the host."""
        if device.type != "cuda":
            began = time.perf_counter()

            def stop_clock() -> None:
                self._seconds += time.perf_counter() - began

            return stop_clock
        self._seconds = self.wait_seconds  # so that events do not pile up
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record(torch.cuda.current_stream(device))

        def stop_event() -> None:
            end.record(torch.cuda.current_stream(device))
            self._events.append((start, end))

        return stop_event
