"""Reading the official data files of CEC 2013."""

import codecs
import os
import re
from pathlib import Path

import numpy as np

VARIABLE = "JAXCC_CEC2013_DIR"


class DataFiles:
    """The files of one function. Every error names the file."""

    def __init__(self, data_dir: str | os.PathLike[str] | None, number: int) -> None:
        folder = data_dir or os.environ.get(VARIABLE)
        if not folder:
            raise ValueError(
                f"CEC 2013 needs the folder of its official files (F1-xopt.txt and so on): give data_dir, "
                f"--data-dir or {VARIABLE}. They are in cdatafiles at https://github.com/dmolina/cec2013lsgo"
            )
        self._folder, self._number = Path(folder).expanduser(), number

    def _path(self, part: str) -> Path:
        return self._folder / f"F{self._number}-{part}.txt"

    def require(self, holds: object, part: str, fault: str) -> None:
        if not holds:
            raise ValueError(f"{self._path(part)} is damaged: {fault}")

    def numbers(self, part: str, count: int) -> np.ndarray:
        if not self._path(part).is_file():
            raise FileNotFoundError(f"{self._path(part)} is missing; CEC 2013 f{self._number} needs it")
        raw = self._path(part).read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        words = re.findall(r'[^\s,;"]+', raw.decode("utf-16" if wide else "utf-8-sig", errors="replace"))
        for position, word in enumerate(words, start=1):
            is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word) and np.isfinite(
                float(word)
            )
            self.require(is_number, part, f"entry {position}, {word[:30]!r}, is not a finite number")
        self.require(len(words) == count, part, f"it holds {len(words)} numbers, and should hold {count}")
        return np.array(words, float)

    def permutation(self, dim: int) -> np.ndarray:
        order = self.numbers("p", dim) - 1
        self.require(
            np.array_equal(np.sort(order), np.arange(dim)), "p", f"it should hold 1 to {dim}, once each"
        )
        return order.astype(int)

    def rotation(self, size: int) -> np.ndarray:
        matrix = self.numbers(f"R{size}", size * size).reshape(size, size)
        self.require(
            np.allclose(matrix @ matrix.T, np.eye(size), atol=1e-7), f"R{size}", "it is not a rotation"
        )
        return matrix
