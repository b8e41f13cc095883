"""COCO's bbob-largescale suite, through `coco-experiment` and ask/tell.

    python -m benchmarks.suites.coco DIM EVALS_A_VARIABLE INSTANCE,... [METHOD [FILE]]

It prints the share of COCO's 51 targets, from 1e2 to 1e-8, that is reached. Each budget is a run of its own.
With FILE, it adds a row there for each run, and passes over the runs that FILE already has.
"""

import sys
from pathlib import Path

import cocoex

import jaxcc
from benchmarks.manual.tables import coco_share

HEADER = "method,dim,evals_a_variable,function,instance,error\n"


def error_of(problem, method, evals):
    box = problem.lower_bounds, problem.upper_bounds
    search = jaxcc.AskTell(method, *box, max_evals=evals, seed=problem.id_instance, dtype="float64")
    while not (search.done or problem.final_target_hit):
        search.tell([problem(point) for point in search.ask()])
    assert problem.evaluations == search.result().nfev <= evals
    return problem.best_observed_fvalue1


def measure(dim, each, instances, method="auto", file=None):
    if file and not Path(file).exists():
        Path(file).write_text(HEADER)
    kept = dict(line.rsplit(",", 1) for line in Path(file).read_text().splitlines()) if file else {}
    for problem in cocoex.Suite("bbob-largescale", f"instances: {instances}", f"dimensions: {dim}"):
        run = f"{method},{dim},{each},{problem.id_function},{problem.id_instance}"
        if run in kept:
            yield float(kept[run])
            continue
        # The suite does not tell its optimum. Its functions share theirs with those of bbob.
        least = cocoex.BareProblem("bbob", problem.id_function, 2, problem.id_instance).best_value()
        error = error_of(problem, method, int(each) * int(dim)) - least
        assert problem.final_target_hit == (error <= 1e-8)
        print(f"{problem.id}: error {error:.3g}, share {coco_share([error]):.2f}", flush=True)
        if file:
            with Path(file).open("a") as rows:
                print(f"{run},{error}", file=rows)
        yield error


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    share = coco_share(list(measure(*sys.argv[1:])))
    print(f"D = {sys.argv[1]}, {sys.argv[2]} evaluations a variable: {share:.3f} of the targets")
