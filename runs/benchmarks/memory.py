"""The memory of `tfhybrid learn`, and of a daily `resume`, as a run gets longer.

    python runs/benchmarks/memory.py

Online learning of cnn-b on Lorenz-96, with 36 sites and windows of 6 times. Each command is a
process of its own, whose resident memory is sampled. Needs 1.5 GB of disk.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import psutil

import tfhybrid

WINDOW, NEWER_WINDOWS, WARM_UP_WINDOWS = 6, 10, 1000
SETTINGS = ["--model", "lorenz96", "--obs-std", "1", "--minimiser", "lean-lbfgs"]
SETTINGS += ["--method", "online", "--network", "cnn-b"]
MB = 1e6


def watch(words: list, folder: Path) -> tuple[float, list[float], float]:
    """A command's peak memory, its memory each time that records were added, and its CPU time."""
    process = psutil.Popen(
        [sys.executable, "-m", "tfhybrid", *words, "--quiet"], stdout=subprocess.DEVNULL
    )
    records, size, peak, cycling = folder / "checkpoints/member-0/cycle-0.bin", 0, 0.0, []
    while process.poll() is None:
        memory, seconds = process.memory_info().rss / MB, sum(process.cpu_times()[:2])
        peak = max(peak, memory)
        if records.exists() and records.stat().st_size > size:
            size = records.stat().st_size
            cycling.append(memory)
        time.sleep(0.05)
    if process.returncode:
        raise click.ClickException(f"`tfhybrid {words[0]}` failed.")
    return peak, cycling, seconds


@click.command()
@click.option("--windows", multiple=True, default=(10_000, 100_000), help="A length. Repeatable.")
def main(windows: tuple[int, ...]) -> None:
    times = WINDOW * (max(*windows, WARM_UP_WINDOWS) + NEWER_WINDOWS)
    twin = {"model": "lorenz96", "set": {"forcing": 8.5}, "obs_std": 1, "progress": False}
    data = tfhybrid.simulate(times=times, **twin)["observations"]
    print(
        "Windows  Input  Cycle, at 10%  Cycle, at end  Peak  Peak of resume  Folder (MB)  CPU (s)"
    )
    # The first run fills the compile cache, so that the others are measured alike.
    for index, count in enumerate((WARM_UP_WINDOWS, *windows)):
        with tempfile.TemporaryDirectory() as scratch:
            first, newer, out = (Path(scratch, name) for name in ("first.nc", "newer.nc", "run"))
            data[: WINDOW * count].to_netcdf(first)
            data[WINDOW * count : WINDOW * (count + NEWER_WINDOWS)].to_netcdf(newer)
            peak, cycling, seconds = watch(["learn", first, *SETTINGS, "--out", out], out)
            if not index:
                continue
            daily, _, daily_seconds = watch(["resume", out, "--observations", newer], out)
            disk = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
            early = cycling[len(cycling) // 10]
            print(
                f"{count:7}  {first.stat().st_size / MB:5.0f}  {early:13.0f}  "
                f"{cycling[-1]:13.0f}  {peak:4.0f}  {daily:14.0f}  {disk / MB:11.0f}  "
                f"{seconds:.0f}, resume {daily_seconds:.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
