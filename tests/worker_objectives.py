"""Objectives that worker processes import."""

import os
import uuid


class Parcel:
    """Two megabytes that leave a file in a folder each time they are unpickled."""

    def __init__(self, folder):
        self.folder, self.data = folder, bytes(2_000_000)

    def __setstate__(self, state):
        vars(self).update(state)
        (self.folder / uuid.uuid4().hex).touch()


def with_parcel(x, parcel):
    return (x**2).sum()


def dies_near_the_optimum(x):
    if (x**2).sum() < 1e-4:
        os._exit(9)
    return (x**2).sum()
