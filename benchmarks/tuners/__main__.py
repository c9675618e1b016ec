"""Fill the table of whole trainings, learn the tuning policies from it, and compare the tuners."""

import argparse
from pathlib import Path

from benchmarks.tuners import judging, panama
from benchmarks.tuners.filling import fill
from benchmarks.tuners.learning import learn
from benchmarks.tuners.table import FOLDER, TableFiles
from benchmarks.tuners.tasks import JUDGING, LEARNING, SPACES
from metercast.hpo.rl.agent_files import LEARNED, SHIPPED, read_agent, write_agent
from metercast.hpo.rl.policy import TuningPolicy
from metercast.hpo.studies.worker import quiet_optuna


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    filling = commands.add_parser("fill", help="Extend the table. Started again, it goes on.")
    filling.add_argument("data", type=Path, help="The folder with the real fleets.")
    filling.add_argument("--settings", type=int, default=256, help="For each task, in all.")
    learning = commands.add_parser("learn", help="Make the shipped policies from the learning tasks.")
    choosing = commands.add_parser("choose", help="Compare the tuners on the learning tasks.")
    judge = commands.add_parser("judge", help="Compare the tuners on the judging tasks.")
    for command in (filling, learning, choosing, judge):
        command.add_argument("--space", choices=SPACES, action="append", help="Both by default.")
        command.add_argument("--tables", type=Path, default=FOLDER)
    for command in (choosing, judge):
        command.add_argument(
            "--tpe_seeds", type=int, default=20, help="Optuna is the slow part of a look-up."
        )
    real = commands.add_parser("panama", help="Compare real searches. Started again, it goes on.")
    real.add_argument("file", type=Path, help="Panama's load and weather.")
    real.add_argument("output", type=Path)
    real.add_argument("--seeds", type=int, default=10)
    real.add_argument("--only", default="", help="Run the methods whose names this matches.")
    return parser.parse_args()


def use_table(name: str, options: argparse.Namespace) -> None:
    files = TableFiles(name, options.tables)
    learning = files.table([task.fleet for task in LEARNING])
    path = SHIPPED / f"{learning.model}.pt"
    if options.command == "learn":
        origin = {"tasks": learning.tasks, "settings": len(learning.settings)}
        write_agent(
            path, LEARNED, {"policy": learn(learning).to_plain(), "favourite": {}, "learned_from": origin}
        )
        print(f"Wrote {path}")
    elif options.command == "choose":
        print(judging.report(learning, judging.cross_validated(learning, options.tpe_seeds)))
    else:
        others = files.table([task.fleet for task in JUDGING])
        policy = TuningPolicy.from_plain(read_agent(path, "that `learn` has run")["policy"])
        print(judging.report(others, judging.judged(others, learning, policy, options.tpe_seeds)))


def main() -> None:
    options = parse()
    with quiet_optuna():
        if options.command == "panama":
            panama.compare(options.file.resolve(), options.output.resolve(), options.seeds, options.only)
            return
        for name in options.space or SPACES:
            if options.command == "fill":
                fill(name, options.data, options.tables, options.settings)
            else:
                use_table(name, options)


if __name__ == "__main__":
    main()
