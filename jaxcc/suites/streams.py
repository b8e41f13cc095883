"""The random streams that the official instances were drawn from, so that no data file is needed."""

import functools
import math

import numpy as np


def _xorshift(word: int) -> int:
    word ^= (word << 13) & 0xFFFFFFFF
    word ^= word >> 17
    return word ^ (word << 5) & 0xFFFFFFFF


def _first_words(seed: int) -> list[int]:
    """The generator's 32 words of 53 bits."""
    words = []
    state = seed
    for _ in range(32):
        word = 0
        for _ in range(53):
            state = _xorshift(state)
            word = word << 1 | state >> 19 & 1
        words.append(word)
    return words


@functools.lru_cache(maxsize=8)
def subtract_with_borrow(seed: int, count: int) -> np.ndarray:
    """The first uniform numbers of Marsaglia's subtract-with-borrow generator, as MATLAB 5 had it."""
    words = _first_words(seed)
    state = seed
    borrow = 0
    drawn, masks = [], []
    for step in range(count):
        word = words[(step + 20) % 32] - words[(step + 5) % 32] - borrow
        borrow = int(word < 0)
        words[step % 32] = word = word % 2**53
        drawn.append(word / 2**53)
        # A second generator scrambles the 52 bits of each number's fraction.
        low, state = state, _xorshift(state)
        masks.append((state & 0xFFFFF) << 32 | low)
    return (np.array(drawn).view(np.uint64) ^ np.array(masks, np.uint64)).view(np.float64)


class JavaRandom:
    """The algorithms of `java.util.Random`, started from a raw state."""

    def __init__(self, state: int) -> None:
        self._state = state
        self._spare: float | None = None

    def _bits(self, count: int) -> int:
        self._state = (self._state * 0x5DEECE66D + 11) % 2**48
        return self._state >> (48 - count)

    def below(self, limit: int) -> int:
        """For a limit that is not a power of two."""
        while (drawn := self._bits(31)) - drawn % limit + limit > 2**31:
            pass
        return drawn % limit

    def uniform(self) -> float:
        return ((self._bits(26) << 27) + self._bits(27)) / 2**53

    def gaussian(self) -> float:
        if self._spare is not None:
            spare, self._spare = self._spare, None
            return spare
        radius = 0.0
        while not 0 < radius < 1:
            first, second = 2 * self.uniform() - 1, 2 * self.uniform() - 1
            radius = first * first + second * second
        scale = math.sqrt(-2 * math.log(radius) / radius)
        self._spare = second * scale
        return first * scale
