"""Write the manual's tables from the runs in docs/data: python -m benchmarks.manual.tables

A table stands in its page between `<!-- table NAME -->` and `<!-- end -->`.
"""

import collections
import csv
import functools
import re
from pathlib import Path

import numpy as np

from jaxcc.reports.grid import label
from jaxcc.reports.published import BEST_KNOWN, published_means
from jaxcc.reports.statistics import SOLVED, agrees, is_error, mean_and_deviation
from jaxcc.suites.catalogue import parse_name

DOCS = Path(__file__).parents[2] / "docs"
PAPERS_METHODS = "decc-ml", "decc", "decc-nw", "decc-g", "mlcc"
ENTRIES_OF_2008 = "mts", "lseda-gl", "jdedynnp-f"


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


def matches(mean, other):
    return 0 <= mean <= SOLVED or mean <= other + 0.05 * abs(other)


def suite_table(suite, others, data):
    rows, tally = [], collections.Counter()
    runs = runs_in(data / "cec.csv", "problem dim max_evals", "value")
    for (problem, dim, evals), values in sorted(runs.items(), key=lambda each: parse_name(each[0][0])):
        if not problem.startswith(suite):
            continue
        published, (mean, deviation) = published_means(problem, dim, evals), mean_and_deviation(values)
        holder = BEST_KNOWN if BEST_KNOWN in published else min(ENTRIES_OF_2008, key=published.get)
        means = [mean, *(published[name].mean for name in (*others, holder))]
        texts = ["solved" if is_error(problem) and each <= SOLVED else short(each) for each in means]
        lowest = texts[np.argmin(means)]
        own, *theirs = (f"**{text}**" if text == lowest else text for text in texts)
        solved = f"{np.sum(values <= SOLVED)} of {len(values)}" if is_error(problem) else ""
        held_by = published[holder].source.partition(",")[0] if holder == BEST_KNOWN else f"`{holder}`"
        spread = "" if (values <= SOLVED).all() and is_error(problem) else short(deviation, 2)
        rows.append([label(problem, dim), own, spread, solved, *theirs, held_by])
        tally.update(
            name for name, other in zip((*others, "best"), means[1:], strict=True) if matches(mean, other)
        )
        tally["with MOS"] += matches(mean, min(means[-1], published.get("mos", published[holder]).mean))
    header = [
        "Function",
        "`auto`",
        "Deviation",
        "Runs solved",
        *map(str.upper, others),
        "Best known",
        "Held by",
    ]
    sentences = [f"`auto` matches the best known mean on {tally['best']} of {len(rows)}."]
    sentences += [f"It matches {name.upper()} on {tally[name]}." for name in others]
    if suite == "cec2013":
        sentences.append(
            f"With the three means of MOS that are left out, it matches the best on {tally['with MOS']}."
        )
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


def rounds_table(data):
    halfway, final = (
        {
            key: np.median(errors)
            for key, errors in runs_in(data / "rounds.csv", "task rounds width method", column).items()
        }
        for column in ("halfway", "error")
    )
    rows, header, tally = {}, {"Task": None}, collections.Counter()
    for *case, _ in (key for key in final if key[-1] == "auto"):
        task, rounds, width = case
        rival = min((key for key in final if list(key[:3]) == case and key[-1] != "auto"), key=final.get)
        own, theirs = final[*case, "auto"], final[rival]
        keeps_up = own <= max(3 * theirs, halfway[rival], SOLVED)
        tally.update(cases=1, keeps_up=int(keeps_up), leads=int(3 * own <= theirs and theirs > SOLVED))
        tally.update(trails=int(own > max(3 * theirs, SOLVED)))
        header |= dict.fromkeys([f"`auto`, {rounds} rounds of {width}", f"Best peer at {rounds}"])
        entries = (
            short(own, 2) + " (loses)" * (not keeps_up),
            f"{short(theirs, 2)}, {rival[-1].replace('_', '-')}",
        )
        rows.setdefault(task, [f"`{task}`"]).extend(entries)
    sentence = "Of {cases} cases, `auto` keeps up in {keeps_up}. It is at least 3 times lower in {leads}, "
    return markdown(
        list(header), rows.values(), (sentence + "and over 3 times higher in {trails}.").format(**tally)
    )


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
    runs, rows = runs_in(data / "training.csv", "task method step seed", "loss"), []
    judged = collections.defaultdict(list)
    for (*case, seed), (loss,) in runs.items():
        judged[*case] += [loss] * (seed >= 1000)
    medians = {case: np.median(losses) for case, losses in judged.items() if losses}
    for task in dict.fromkeys(case[0] for case in medians):
        rival = min((case for case in medians if case[0] == task and case[1] != "auto"), key=medians.get)
        own = (medians[task, "auto", spread] for spread in ("0.1", "0.3", "1.0"))
        entries = (f"**{short(loss)}**" if matches(loss, medians[rival]) else short(loss) for loss in own)
        rows.append([task, *entries, f"{short(medians[rival])}, {rival[1].replace('Open_', 'OpenAI-')}"])
    return markdown(["Task", "jaxcc, spread 0.1", "0.3", "1", "Best peer"], rows)


def real_table(given, data):
    """Energy and radii are shown as they are maximised."""
    from benchmarks.real.problems import PROBLEMS

    runs, judged = runs_in(data / "real.csv", "problem given method setting seed", "value"), {}
    for (problem, has, method, _, seed), (value,) in runs.items():
        if has == given and seed >= 1000:
            judged.setdefault(problem, {}).setdefault(method, []).append(value)
    rows, methods = [], ("auto", "restarts", "basinhopping", "pycma")[: 4 if given == "values" else 3]
    for problem in filter(judged.__contains__, PROBLEMS):
        sign, found = -1 if problem.startswith(("wind", "circles")) else 1, judged[problem]
        medians = {method: f"{sign * np.median(values):.7g}" for method, values in found.items()}
        best = min(medians.values(), key=lambda median: sign * float(median)) if len(found) > 1 else None
        entries = [f"**{best}**" if (median := medians.get(each, "")) == best else median for each in methods]
        known = "" if np.isnan(value := PROBLEMS[problem][1]) else f"{sign * value:.7g}"
        rows.append([f"`{problem}`", known, f"{sign * min(found['auto']):.7g}", *entries])
    names = "`auto`", "Restarts", "`basinhopping`", "pycma"
    return markdown(["Problem", "Best known", "Best run of `auto`", *names[: len(methods)]], rows)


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


TABLES = {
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
    for page in DOCS.glob("*.md"):
        page.write_text(with_tables(page), encoding="utf-8")
