"""The numbers that make an instance of CEC 2013: read from the official files, or drawn from a seed."""

import codecs
import os
import re
from pathlib import Path

import numpy as np

from jaxcc.suites.suite2010 import DIM

VARIABLE = "JAXCC_CEC2013_DIR"
_BLOCK_SIZES = (25, 50, 100)
_BLOCKS_OF_EACH_SIZE = {7: (4, 2, 1), 20: (10, 5, 5)}  # By the number of all blocks.
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class OfficialInstance:
    """The files of one function. Every error names the file."""

    def __init__(self, data_dir: str | os.PathLike[str] | None, number: int) -> None:
        folder = data_dir or os.environ.get(VARIABLE)
        if not folder:
            need = "CEC 2013 needs the folder of its official files (F1-xopt.txt and so on)"
            source = "They are in cdatafiles at https://github.com/dmolina/cec2013lsgo"
            raise ValueError(f"{need}: give data_dir, --data-dir or {VARIABLE}. {source}")
        self._folder = Path(folder).expanduser()
        self._number = number

    def shift(self, length: int) -> np.ndarray:
        return self._numbers("xopt", length)

    def permutation(self, dim: int) -> np.ndarray:
        order = self._numbers("p", dim) - 1
        if (np.sort(order) != np.arange(dim)).any():
            raise self._damaged("p", f"it should hold 1 to {dim}, once each")
        return order.astype(int)

    def sizes(self, blocks: int) -> np.ndarray:
        sizes = self._numbers("s", blocks)
        fits = sizes.sum() == DIM if blocks == 20 else sizes.sum() < DIM
        if not (fits and np.isin(sizes, _BLOCK_SIZES).all()):
            raise self._damaged("s", "its block sizes do not fit the function")
        return sizes.astype(int)

    def weights(self, blocks: int) -> np.ndarray:
        weights = self._numbers("w", blocks)
        if (weights <= 0).any():
            raise self._damaged("w", "a weight is not positive")
        return weights

    def rotation(self, size: int) -> np.ndarray:
        matrix = self._numbers(f"R{size}", size * size).reshape(size, size)
        if not np.allclose(matrix @ matrix.T, np.eye(size), atol=1e-7):
            raise self._damaged(f"R{size}", "it is not a rotation")
        return matrix

    def _path(self, part: str) -> Path:
        return self._folder / f"F{self._number}-{part}.txt"

    def _damaged(self, part: str, fault: str) -> ValueError:
        return ValueError(f"{self._path(part)} is damaged: {fault}")

    def _numbers(self, part: str, count: int) -> np.ndarray:
        path = self._path(part)
        if not path.is_file():
            raise FileNotFoundError(f"{path} is missing; CEC 2013 f{self._number} needs it")
        raw = path.read_bytes()
        encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        words = re.findall(r'[^\s,;"]+', raw.decode(encoding, errors="replace"))
        for position, word in enumerate(words, start=1):
            if not (_NUMBER.fullmatch(word) and np.isfinite(float(word))):
                raise self._damaged(part, f"entry {position}, {word[:30]!r}, is not a finite number")
        if len(words) != count:
            raise self._damaged(part, f"it holds {len(words)} numbers, and should hold {count}")
        return np.array(words, float)


class SeededInstance:
    """Numbers drawn as the official ones were. They come from one stream, so the order of calls matters."""

    def __init__(self, number: int, instance: int, shift_range: tuple[float, float]) -> None:
        self._rng = np.random.default_rng([2013, number, instance])
        self._shift_range = shift_range

    def shift(self, length: int) -> np.ndarray:
        low, high = self._shift_range
        return self._rng.uniform(low, high, length)

    def permutation(self, dim: int) -> np.ndarray:
        return self._rng.permutation(dim)

    def sizes(self, blocks: int) -> np.ndarray:
        return self._rng.permutation(np.repeat(_BLOCK_SIZES, _BLOCKS_OF_EACH_SIZE[blocks]))

    def weights(self, blocks: int) -> np.ndarray:
        return 10 ** (3 * self._rng.normal(size=blocks))

    def rotation(self, size: int) -> np.ndarray:
        basis, triangle = np.linalg.qr(self._rng.normal(size=(size, size)))
        return basis * np.sign(np.diag(triangle))


Instance = OfficialInstance | SeededInstance
