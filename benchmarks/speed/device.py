"""Test and time jaxcc on a GPU within ten minutes, and write a table as it goes.

    python -m benchmarks.speed.device [--out device.md] [--only SECTION ...] [--kernel FILE.py] [--rehearse]

It runs from a plain copy of the checkout, and needs only jaxcc's dependencies and pytest with xdist. Programs
compile side by side, and are then timed one at a time. Whatever fails or runs out of time says so in its row.
With --rehearse, the CPU runs an accelerator's forms at small sizes, and the figures mean nothing.
"""

import argparse
import importlib.util
import itertools
import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

from jaxcc.system.resources import cores

ROOT = Path(__file__).parents[2]
PROBLEMS = "cec2008:f4", "cec2008:f1", "cec2008:f7", "cec2010:f14", "plain"
XLA_SETTINGS = {
    "loops in graphs": "--xla_gpu_enable_command_buffer=+WHILE",
    "unrolled in graphs": "--xla_gpu_enable_command_buffer=+WHILE --xla_gpu_command_buffer_unroll_loops=true",
    "equal bits": "--xla_gpu_exclude_nondeterministic_ops",
}
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
HEADER = "| Job | Figure | Over the first of its group | Share timed | Median value | Seconds to compile |"


class Sizes(NamedTuple):
    dim: int
    trials: int
    seeds: tuple[int, int, int]
    rounds: int
    stride: int = 1  # Of the paper's runs, only every so many is timed.


FULL = Sizes(dim=1000, trials=5_000_000, seeds=(1, 25, 1000), rounds=2000)
SMALL = Sizes(dim=20, trials=5000, seeds=(1, 3, 256), rounds=40, stride=7)


class Job(NamedTuple):
    label: str
    kind: str  # A function of `device_jobs.py`.
    settings: dict
    dtype: str = "float64"
    on_cpu: bool = False
    without: str = ""  # The accelerator's form that gives way to the plain one.
    xla_flags: str = ""
    needs_evosax: bool = False


def paper_job(sizes, problem, seeds, dtype="float64"):
    settings = {"problem": problem, "seeds": seeds, "dim": sizes.dim, "trials": sizes.trials}
    return Job(f"{problem}, {seeds} seed(s), {dtype}: seconds", "paper", settings, dtype)


def round_job(sizes, method, is_constrained=False):
    settings = {"method": method, "seeds": sizes.seeds[1], "dim": sizes.dim, "steps": sizes.rounds}
    label = f"{method}{' with constraints' * is_constrained}: microseconds a round"
    return Job(label, "rounds", settings | {"is_constrained": is_constrained}, "float32")


def paper_groups(sizes):
    """Those of the project's goal come first."""
    every = list(itertools.product(("float64", "float32"), PROBLEMS, sizes.seeds))
    for dtype, problem, seeds in every[:: sizes.stride]:
        job = paper_job(sizes, problem, seeds, dtype)
        on_cpu = job._replace(label="on up to 8 CPU cores", on_cpu=True)
        peer = job._replace(label="evosax's DE", kind="evosax_de", needs_evosax=True)
        yield [job, on_cpu._replace(settings=job.settings | {"batching": "loop"}), peer]


def round_groups(sizes):
    own = itertools.product(("mirrored-es", "auto"), (False, True))
    yield [*(round_job(sizes, *each) for each in own), round_job(sizes, "SNES")._replace(needs_evosax=True)]


def form_groups(sizes):
    some, many = sizes.seeds[1:]
    uses = [
        ("hoisting", paper_job(sizes, "cec2008:f4", some)),
        ("subsets", paper_job(sizes, "cec2008:f4", many)),
        ("unbranched rounds", round_job(sizes, "decc-ml")),
        ("unbranched rounds", round_job(sizes, "auto")),
    ]
    return ([job, job._replace(label=f"without {form}", without=form)] for form, job in uses)


def xla_groups(sizes):
    for job in (paper_job(sizes, "cec2008:f4", sizes.seeds[1]), round_job(sizes, "auto")):
        yield [job, *(job._replace(label=name, xla_flags=flags) for name, flags in XLA_SETTINGS.items())]


class Process:
    """A job, from the start of its compilation."""

    def __init__(self, job):
        flags = f"{ENVIRONMENT.get('XLA_FLAGS', '')} {job.xla_flags}".strip()
        environment = ENVIRONMENT | {"XLA_FLAGS": flags} | ({"JAX_PLATFORMS": "cpu"} if job.on_cpu else {})
        command = [sys.executable, "-m", "benchmarks.speed.device_jobs", json.dumps(job._asdict())]
        self._errors, self._lines = tempfile.TemporaryFile("w+"), queue.SimpleQueue()  # noqa: SIM115
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._errors}
        self._process = subprocess.Popen(command, env=environment, text=True, bufsize=1, **pipes)
        threading.Thread(target=self._listen, daemon=True).start()
        self.fault, self.compile_seconds = "", None

    def _listen(self):
        for line in self._process.stdout:
            self._lines.put(line)
        self._lines.put(None)

    def _reply(self, deadline):
        try:
            line = self._lines.get(timeout=max(0, deadline - time.monotonic()))
        except queue.Empty:
            self.fault = "out of time"
        else:
            if line is not None:
                return json.loads(line)
            self._errors.seek(0)
            self.fault = "failed: " + "".join(self._errors.read().strip().splitlines()[-1:])[:200]
        self.end()
        return None

    def wait_until_compiled(self, deadline):
        self.compile_seconds = self._reply(deadline)

    def timed(self, seconds, deadline):
        if self.fault:
            return None
        print(seconds, file=self._process.stdin)
        found = self._reply(deadline)
        self.end()
        return found

    def end(self):
        self._process.kill()
        self._process.wait()


def timed_jobs(jobs, deadline):
    """For each job: its figures with its seconds to compile, or the reason that there are none."""
    for first in range(0, len(jobs), cores()):
        wave = jobs[first : first + cores()]
        if time.monotonic() > deadline:
            yield from ["out of time"] * len(wave)
            continue
        processes = list(map(Process, wave))
        for process in processes:
            process.wait_until_compiled(deadline)
        for number, process in enumerate(processes, first):
            # Half of the time is for compiling, and shorter tries come before the one that counts.
            seconds = min(5, max(0.2, (deadline - time.monotonic()) / (len(jobs) - number) / 4))
            found = process.timed(seconds, deadline)
            yield process.fault or found | {"compile": process.compile_seconds}


def table(groups, deadline):
    if not importlib.util.find_spec("evosax") and any(job.needs_evosax for each in groups for job in each):
        yield "evosax is not installed, so its rows are left out.\n"
        groups = [[job for job in group if not job.needs_evosax] for group in groups]
    yield HEADER + "\n" + "|---" * 6 + "|"
    outcomes = timed_jobs([job for group in groups for job in group], deadline)
    for group in groups:
        first = None
        for job, found in zip(group, outcomes, strict=False):
            if isinstance(found, str):
                yield f"| {job.label} | {found} | | | | |"
                continue
            first = found["figure"] if job is group[0] else first
            ratio = f"{found['figure'] / first:.3g}" if first else ""
            details = f"{found['share']:.1%} | {found['median']:.3g} | {found['compile']:.0f}"
            yield f"| {job.label} | {found['figure']:.4g} | {ratio} | {details} |"


def printed_by(arguments, deadline):
    """The end of what a Python program prints."""
    with tempfile.TemporaryFile("w+") as output:
        options = {"env": ENVIRONMENT, "cwd": ROOT, "stdout": output, "stderr": output}
        try:
            seconds = max(0, deadline - time.monotonic())
            status = subprocess.run([sys.executable, *arguments], timeout=seconds, **options).returncode
            verdict = f"It failed, with status {status}." if status else "It passed."
        except subprocess.TimeoutExpired:
            verdict = "It ran out of time."
        output.seek(0)
        return "\n".join(["```", *output.read().splitlines()[-40:], "```", verdict])


def tests(options, deadline):
    workers = f"--numprocesses={min(cores(), 12)}"
    flags = ["-m", "gpu", "-q", "--tb=short", workers, *["--rehearse"] * options.rehearse]
    yield printed_by(["-m", "pytest", *flags, "tests/test_on_a_gpu.py"], deadline)


def kernel(options, deadline):
    yield printed_by([options.kernel.absolute()], deadline) if options.kernel else "No --kernel was given."


def timings(groups_for):
    return lambda options, deadline: table(list(groups_for(SMALL if options.rehearse else FULL)), deadline)


# Each with its share of the time. What one leaves goes to those after it.
SECTIONS = {
    "tests": (tests, 2),
    "rounds": (timings(round_groups), 1.2),
    "forms": (timings(form_groups), 1.2),
    "xla": (timings(xla_groups), 1.2),
    "kernel": (kernel, 1),
    "paper": (timings(paper_groups), 4),
}


def device_in_words():
    """From another process, so that this one takes none of the card."""
    program = "import jax; d = jax.devices()[0]; print(d.platform, f'{d.device_kind}, JAX {jax.__version__}')"
    return subprocess.check_output([sys.executable, "-c", program], env=ENVIRONMENT, text=True).split(" ", 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default="device.md", help="The table.")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--minutes", type=float, default=9.5, help="The limit for everything.")
    parser.add_argument("--kernel", type=Path, help="A program that checks and times a fused kernel.")
    parser.add_argument("--rehearse", action="store_true")
    options = parser.parse_args()
    end, (platform, device) = time.monotonic() + 60 * options.minutes, device_in_words()
    if platform != "gpu" and not options.rehearse:
        parser.error(f"JAX finds no GPU, only {device.strip()}. To try this command, add --rehearse")
    with options.out.open("w") as file:

        def write(text):
            print(text, flush=True)
            print(text, file=file, flush=True)

        write(f"# {'A rehearsal on ' * options.rehearse}{device.strip()}, with {cores()} CPU cores")
        for number, name in enumerate(options.only):
            section, share = SECTIONS[name]
            now, shares_left = time.monotonic(), sum(SECTIONS[each][1] for each in options.only[number:])
            write(f"\n## {name}\n")
            for text in section(options, now + (end - now) * share / shares_left):
                write(text)


if __name__ == "__main__":
    main()
