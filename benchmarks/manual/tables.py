"""Write the manual's tables from the runs in docs/data: python -m benchmarks.manual.tables

A table stands in its page between `<!-- table NAME -->` and `<!-- end -->`.
"""

import collections
import csv
import functools
import re
from pathlib import Path

import numpy as np

from jaxcc.reports.published import BEST_KNOWN, published_means
from jaxcc.reports.statistics import SOLVED, agrees, is_error, mean_and_deviation
from jaxcc.reports.words import label
from jaxcc.suites.catalogue import parse_name

DOCS = Path(__file__).parents[2] / "docs"
PAPERS_METHODS = "decc-ml", "decc", "decc-nw", "decc-g", "mlcc"
ENTRIES_OF_2008 = "mts", "lseda-gl", "jdedynnp-f"
FEW_METHODS = "jaxcc", "SLSQP", "L-BFGS-B", "pycma", "COBYQA"


def write_rows(file, header, rows):
    with file.open("w", newline="") as opened:
        csv.writer(opened, lineterminator="\n").writerows([header.split(), *rows])


def runs_in(file, keys, column):
    """The values in a column, by the entries in the columns that `keys` names."""
    found = collections.defaultdict(list)
    for row in csv.DictReader(file.read_text().splitlines()):
        key = tuple(int(row[name]) if row[name].isdecimal() else row[name] for name in keys.split())
        found[key].append(float(row[column]))
    return {key: np.array(values) for key, values in found.items()}


def markdown(header, rows, *sentences):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([*lines, *[""] * bool(sentences), *sentences])


def short(value, digits=3):
    if -1e6 < value <= -1000:  # The fractal function, whose means differ only in their later digits.
        return f"{value:.0f}"
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.{digits}g}")


def verdict(own, other, is_error=True):
    """The manual's one rule. Lower is better."""
    is_solved = is_error and max(own, other) <= SOLVED
    return "tie" if is_solved or abs(own - other) <= 0.05 * abs(other) else "win" if own < other else "loss"


def counted(verdicts):
    wins, ties, losses = map(list(verdicts).count, ("win", "tie", "loss"))
    return f"wins {wins}, ties {ties} and loses {losses}"


def suite_table(suite, others, data):
    rows, verdicts = [], collections.defaultdict(list)
    runs = runs_in(data / "cec.csv", "problem dim max_evals", "value")
    for (problem, dim, evals), values in sorted(runs.items(), key=lambda each: parse_name(each[0][0])):
        if not problem.startswith(suite):
            continue
        published, (mean, deviation) = published_means(problem, dim, evals), mean_and_deviation(values)
        holder = BEST_KNOWN if BEST_KNOWN in published else min(ENTRIES_OF_2008, key=published.get)
        means = {name: published[name].mean for name in others} | {"best": published[holder].mean}
        own, *theirs = (
            "solved" if is_error(problem) and each <= SOLVED else short(each)
            for each in (mean, *means.values())
        )
        means["mos"] = min(means["best"], published.get("mos", published[holder]).mean)
        for name, other in means.items():
            verdicts[name].append(verdict(mean, other, is_error(problem)))
        held_by = published[holder].source.partition(",")[0] if holder == BEST_KNOWN else f"`{holder}`"
        own += "" if (values <= SOLVED).all() and is_error(problem) else f" ({short(deviation, 2)})"
        rows.append([label(problem, dim), own, *theirs, held_by, verdicts["best"][-1]])
    header = ["Function", "`auto`", *map(str.upper, others), "Best known", "Held by", "Verdict"]
    sentences = [f"Against the best known means, `auto` {counted(verdicts['best'])}."]
    if suite == "cec2013":
        sentences.append(f"With the three means of MOS, it {counted(verdicts['mos'])}.")
    sentences += [f"Against {name.upper()}, it {counted(verdicts[name])}." for name in others]
    return markdown(header, rows, *sentences)


def coco_share(errors):
    return np.mean(np.array(errors)[:, None] <= np.geomspace(1e2, 1e-8, 51))


def coco_table(data):
    published = runs_in(data / "coco-published.csv", "dim evals_a_variable solver", "share")
    runs, rows = runs_in(data / "coco.csv", "dim evals_a_variable instance", "error"), []
    for (dim, each, solver), (share,) in published.items():
        instances = [errors for key, errors in runs.items() if key[:2] == (dim, each)]
        assert {len(errors) for errors in instances} == {24}
        mean, deviation = mean_and_deviation(list(map(coco_share, instances)))
        spread = "" if np.isnan(deviation) else f"{deviation:.3f}"
        rows.append([dim, each, len(instances), f"{mean:.3f}", spread, f"{share}, {solver}"])
    header = ["D", "Evaluations a variable", "Instances", "`auto`", "Deviation", "Best published solver"]
    return markdown(header, rows)


def judged_medians(file, keys, column):
    """Over the seeds from 1000. Lower ones only chose a peer's setting."""
    judged = collections.defaultdict(list)
    for (*case, seed), values in runs_in(file, f"{keys} seed", column).items():
        judged[*case] += list(values) * (seed >= 1000)
    return {case: np.median(values) for case, values in judged.items() if values}


def peer_name(method):
    return method.replace("Open_", "OpenAI-").replace("_", "-")


def rounds_table(data):
    medians, rows = judged_medians(data / "rounds.csv", "task rounds method", "error"), []
    for task, rounds, _ in (case for case in medians if case[2] == "auto"):
        peers = (case for case in medians if case[:2] == (task, rounds) and case[2] != "auto")
        own, rival = medians[task, rounds, "auto"], min(peers, key=medians.get)
        theirs = f"{short(medians[rival], 2)}, {peer_name(rival[2])}"
        rows.append([f"`{task}`", short(own, 2), theirs, verdict(own, medians[rival])])
    header = ["Task", "`auto`", "Best peer", "Verdict"]
    return markdown(header, rows, f"`auto` {counted(row[-1] for row in rows)}.")


def reproduction_table(dim, data):
    runs, rows, verdicts = runs_in(data / "reproduction.csv", "problem dim algorithm", "value"), [], []
    usual = min(len(values) for key, values in runs.items() if key[1] == dim)
    for problem in (f"cec2008:f{function}" for function in range(1, 8)):
        rows.append([label(problem, dim)])
        for name in PAPERS_METHODS:
            values, published = runs[problem, dim, name], published_means(problem, dim, 5000 * dim)[name].mean
            verdicts.append(agrees(problem, values, published))
            more = "\N{DAGGER}" * (len(values) > usual)
            rows[-1].append(
                f"{short(values.mean())}{more} ({short(published)}){', differs' * (not verdicts[-1])}"
            )
    header = ["Function", *(f"`{name}`" for name in PAPERS_METHODS)]
    return markdown(header, rows, f"{sum(verdicts)} of these {len(verdicts)} means agree.")


def training_table(data):
    medians, rows, verdicts = judged_medians(data / "training.csv", "task method step", "loss"), [], []
    for task in dict.fromkeys(case[0] for case in medians):
        rival = min((case for case in medians if case[0] == task and case[1] != "auto"), key=medians.get)
        own = [medians[task, "auto", spread] for spread in ("0.1", "0.3", "1.0")]
        verdicts += [verdict(loss, medians[rival], is_error=False) for loss in own]
        entries = (f"{short(loss)}, {word}" for loss, word in zip(own, verdicts[-3:], strict=True))
        rows.append([task, *entries, f"{short(medians[rival])}, {peer_name(rival[1])}"])
    header = ["Task", "`auto`, spread 0.1", "0.3", "1", "Best peer"]
    return markdown(header, rows, f"Over these {len(verdicts)} entries, `auto` {counted(verdicts)}.")


def real_table(given, data):
    """Energy and radii are shown as they are maximised. An error is measured from the best known value."""
    from benchmarks.real.problems import PROBLEMS

    medians, rows = judged_medians(data / "real.csv", "problem given method", "value"), []
    names = {"auto": "`auto`", "restarts": "Restarts", "basinhopping": "`basinhopping`", "pycma": "pycma"}
    names = {
        method: name for method, name in names.items() if any(case[1:] == (given, method) for case in medians)
    }
    for problem in (each for each in PROBLEMS if (each, given, "auto") in medians):
        sign = -1 if problem.startswith(("wind", "circles")) else 1
        values = PROBLEMS[problem][1], *(medians.get((problem, given, method), np.nan) for method in names)
        known, own, *peers = values = [float(f"{value:.7g}") for value in values]
        rival = min((value for value in peers if not np.isnan(value)), default=None)
        entries = ("" if np.isnan(value) else f"{sign * value:.7g}" for value in values)
        rows.append([f"`{problem}`", *entries, "" if rival is None else verdict(own - known, rival - known)])
    header = ["Problem", "Best known", *names.values(), "Verdict"]
    if len(names) == 1:
        return markdown(header[:-1], [row[:-1] for row in rows])
    return markdown(header, rows, f"Against the best peer, `auto` {counted(row[-1] for row in rows)}.")


def smooth_table(data):
    runs, rows = runs_in(data / "smooth.csv", "half problem method", "evaluations"), []
    for half in ("tuning", "held-out"):
        names = list(dict.fromkeys(problem for part, problem, _ in runs if part == half))
        counts = {method: np.array([runs[half, name, method][0] for name in names]) for _, _, method in runs}
        ours = counts.pop("auto")
        ratios = ours / min(counts.values(), key=lambda each: np.log(each).sum())
        mean, worst = np.exp(np.log(ratios[ratios < np.inf]).mean()), names[ratios.argmax()]
        rows.append(
            [
                half,
                f"{np.sum(ratios < np.inf)} of {len(names)}",
                f"{mean:.2f}",
                f"{ratios.max():.2f}, {worst}",
            ]
        )
    return markdown(["Half", "Solved", "Geometric mean of the ratio", "Greatest ratio"], rows)


def few_table(file):
    """A peer gets the best of its settings on these very runs."""
    shares = collections.defaultdict(dict)
    for (*case, method, setting), found in runs_in(
        file, "dim evals_a_variable start method setting", "share"
    ).items():
        shares[tuple(case)][method, setting] = found.mean()

    def cells(dim, each, start):
        others = dict(shares[dim, each, start])
        own = others.pop(("jaxcc", ""), np.nan)
        if not others:
            return f"{own:.3f}", ""
        best = max(others, key=others.get)
        return f"{own:.3f}", f"{others[best]:.3f}, {best[0]}"

    cases = sorted({case[:2] for case in shares})
    header = "D", "Evaluations a variable", "`auto`, from `x0`", "Best peer", "`auto`, no `x0`", "Best peer"
    return markdown(header, [[*case, *cells(*case, "x0"), *cells(*case, "none")] for case in cases])


def simulators_table(file):
    """Likewise."""
    runs, methods = runs_in(file, "problem dim evals_a_variable method setting", "value"), FEW_METHODS

    def median(case, method):
        medians = [np.median(values) for key, values in runs.items() if key[:4] == (*case, method)]
        return f"{min(medians):.4g}" if medians else ""

    rows = [
        [name, dim, dim * each, *(median((name, dim, each), method) for method in methods)]
        for name, dim, each in sorted({key[:3] for key in runs})
    ]
    return markdown(["Problem", "D", "Evaluations", "`auto`", *methods[1:]], rows)


TABLES = {
    "few": lambda data: few_table(data / "few.csv"),
    "simulators": lambda data: simulators_table(data / "simulators.csv"),
    "real-values": functools.partial(real_table, "values"),
    "real-gradients": functools.partial(real_table, "gradients"),
    "smooth": smooth_table,
    "training": training_table,
    "cec2013": functools.partial(suite_table, "cec2013", ("cc-rdg3", "shade-ils")),
    "cec2010": functools.partial(suite_table, "cec2010", ()),
    "cec2008": functools.partial(suite_table, "cec2008", ()),
    "coco": coco_table,
    "rounds": rounds_table,
    **{f"paper-{dim}": functools.partial(reproduction_table, dim) for dim in (100, 500, 1000)},
}


def with_tables(page):
    return re.sub(
        r"(<!-- table (\S+) -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}\n{TABLES[found[2]](DOCS / 'data')}\n\n{found[3]}",
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )


if __name__ == "__main__":
    for page in (*DOCS.glob("*.md"), DOCS.parent / "benchmarks" / "README.md"):
        page.write_text(with_tables(page), encoding="utf-8")
