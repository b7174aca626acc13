"""Rerun the paper's experiments, and write the figures as CSV and as plots."""

from pathlib import Path

from benchmarks.common import DATA_SETS, parser
from benchmarks.experiments.break_even import break_even
from benchmarks.experiments.plots import plot
from benchmarks.experiments.streams import UCI, read_streams
from benchmarks.experiments.studies import Plan, run


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--out", type=Path, default=Path("out/experiments"))
    arguments.add_argument("--rows", type=int, default=600_000, help="rows to read of each file")
    options, plan = arguments.parse_args(), Plan()
    if options.rows < plan.window + plan.count:
        arguments.error(f"--rows must be at least {plan.window + plan.count}")
    streams = read_streams(options.data, options.rows)
    if all(len(stream.X) < plan.window + plan.count for stream in streams):
        files = [f"{name}.csv.gz" for name in DATA_SETS] + [each.file for each in UCI.values()]
        raise SystemExit(
            f"{options.data} holds none of {', '.join(files)} with {plan.window + plan.count:,} "
            "rows or more: name a folder that does with DATA= or --data"
        )
    options.out.mkdir(parents=True, exist_ok=True)
    results = run(streams, plan)
    results.to_csv(options.out / "results.csv", index=False, float_format="%.6g")
    pays = break_even(results)
    pays.to_csv(options.out / "break-even.csv", index=False)
    plot(results, options.out)
    print("The window from which the sketch is faster than Jones on the whole window:")
    print(pays.astype("string").fillna("never").to_string(index=False))
    print(f"The figures and plots are in {options.out}")


if __name__ == "__main__":
    main()
