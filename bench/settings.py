"""How much is measured. Times are seconds."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    size: str = "full"
    objects: int = 100_000
    rounds: int = 9
    largest_backlog: int = 1_000_000
    long_rounds: int = 5
    latency_samples: int = 400
    kind_samples: int = 30
    poll_period: float = 0.001
    unloaded: int = 10_000  # The objects that one frame retires, and the most waiting tasks.
    object_bytes: int = 65_536
    frames: int = 40
    frame_period: float = 0.004
    frame_work: float = 0.001
    budget: float = 0.001
    idle_window: float = 2.0
    peer_objects: int = 5_000
    auto_calls: int = 2_000
    uploads: int = 200
    upload_work: float = 0.005
    validation: bool = False


SIZES = {
    "full": Settings(),
    "small": Settings(
        size="small", rounds=3, largest_backlog=200_000, long_rounds=1, latency_samples=50,
        kind_samples=5, idle_window=0.5, peer_objects=1_000, auto_calls=500,
    ),
    "tiny": Settings(
        size="tiny", objects=200, rounds=1, largest_backlog=2_000, long_rounds=1, latency_samples=2,
        kind_samples=1, unloaded=100, frames=8, idle_window=0.02, peer_objects=20, auto_calls=20,
        uploads=4, upload_work=0.001,
    ),
}  # fmt: skip
