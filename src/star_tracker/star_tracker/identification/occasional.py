"""Identification for stages that only gain from it, and must not be held up while it fails."""

from star_tracker.identification.identifier import Identifier
from star_tracker.model.results import Attitude, Centroids
from star_tracker.settings import Settings

_LONGEST_WAIT_FRAMES = 32


class OccasionalIdentifier:
    """After each failure, it passes over twice as many frames."""

    def __init__(self, settings: Settings) -> None:
        self._identifier = Identifier(Settings(catalogue=settings.catalogue, tracking=False))
        self.reset()

    def reset(self) -> None:
        self._wait_frames, self._patience = 0, 1

    def identify(self, centroids: Centroids) -> Attitude | None:
        if self._wait_frames:
            self._wait_frames -= 1
        elif attitude := self._identifier.identify(centroids):
            self.reset()
            return attitude
        else:
            self._wait_frames = self._patience - 1
            self._patience = min(2 * self._patience, _LONGEST_WAIT_FRAMES)
        return None
