"""The time and memory of a large sparse fit, with four residuals a variable. Run it once for each size.

python -m benchmarks.fits.scale 500
python -m benchmarks.fits.scale 5000
"""

import resource
import sys
import time

from benchmarks.fits import sparse
from benchmarks.fits.counts import METHODS, needed
from benchmarks.fits.problems import Fit

if __name__ == "__main__":
    fit = Fit(*sparse.network(int(sys.argv[1])), least=0.0)
    for call in ("With compiling", "Again"):
        began = time.process_time()
        evals = needed(METHODS["jaxcc"], fit)
        print(f"{call}: {evals} evaluations, in {time.process_time() - began:.1f} CPU seconds")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10:.0f} MB")
