"""The experiments. `full` keeps the papers' sizes, which need a GPU."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.fleets import FLEETS, fleet_flags
from benchmarks.papers import searches
from benchmarks.papers.arms import Arm, Claim, Experiment, config, settings

METERS, FEWER_METERS = 30, 10
FLEET_NAMES = {"buildings": "cambridge-estates", "homes": "sgsc-households"}
SMALL_TRANSFORMER = settings("model", d_model=32, layers=1, heads=2, feedforward=64, dropout=0)


def until_it_stops(
    validate_every: int, batch_size: int, validation_windows: int, rate: float, patience: int = 2
) -> list[str]:
    """Return the flags of Hertel et al.'s schedule, in short: the rate falls at each validation."""
    return [
        *settings("model", learning_rate=rate, warmup_steps=20, schedule="per_validation", decay=0.7),
        *settings("model", decay_every=1, validate_every=validate_every, validate_each_epoch="false"),
        *settings("data", batch_size=batch_size, validation_windows=validation_windows),
        f"--model.patience={patience}",
        "--trainer.max_epochs=-1",
    ]


def until_it_settles(validate_every: int, batch_size: int, validation_windows: int, rate: float) -> list[str]:
    """Stop after 12 validations, when the rate is 2% of the first.

    The patience is the paper's. A shorter one ends runs by chance, while the rate is still high.
    """
    schedule = until_it_stops(validate_every, batch_size, validation_windows, rate, patience=10)
    return [*schedule, f"--trainer.max_steps={12 * validate_every}"]


def strategies(data: Path, name: str, horizon: int, full: bool) -> Experiment:
    fleet = FLEET_NAMES[name]
    meters = list(pd.read_parquet(data / fleet / FLEETS[fleet]).columns.drop("timestamp"))

    def first(count: int) -> str:
        return f"--data.series=[{','.join(meters[:count])}]"

    def transformer(strategy: str, schedule: list[str]) -> list[str]:
        flags = [config("training-strategies/transformer"), f"--data.strategy={strategy}"]
        if not full:
            return [
                *flags,
                *SMALL_TRANSFORMER,
                "--model.attention_dropout=0",
                "--data.lookback=168",
                *schedule,
            ]
        batch = ["--data.batch_size=32"] * (strategy == "multivariate")
        return [*flags, *batch, *["--data.lookback=168"] * (strategy != "global")]

    of_all, of_one = until_it_settles(300, 16, 1000, 5e-3), until_it_settles(60, 16, 100, 5e-3)
    small_mlp = ["--model.width=128", *until_it_settles(100, 32, 400, 2e-3)] * (not full)
    arms = [
        Arm("Persistence", ["--model=Persistence"], seeds=1),
        Arm("local ridge", [config("training-strategies/linear_regression")], seeds=1),
        Arm("local MLP", [config("training-strategies/mlp"), *small_mlp], seeds=1),
        Arm(
            "PatchTST", [config("training-strategies/patch_tst"), *(SMALL_TRANSFORMER + of_all) * (not full)]
        ),
        Arm("global Transformer", transformer("global", of_all)),
        Arm("multivariate Transformer", transformer("multivariate", until_it_settles(100, 16, 200, 5e-3))),
        Arm("local Transformer", transformer("local", of_one), seeds=1),
        Arm("default", [], seeds=1),
    ]
    claims = [
        *(Claim("global Transformer", other) for other in ("local Transformer", "multivariate Transformer")),
        Claim("local Transformer", "multivariate Transformer"),
        Claim("local ridge", "local Transformer"),
        Claim("global Transformer", "local ridge"),
        Claim("PatchTST", "global Transformer"),
    ]
    if horizon == 24:
        fewer = f"global Transformer of {FEWER_METERS}"
        arms.append(Arm(fewer, [*transformer("global", of_all), first(FEWER_METERS)]))
        claims += [
            Claim(fewer, "local Transformer", over="series"),
            Claim("global Transformer", fewer, over="series"),
        ]
    flags = [*fleet_flags(data, fleet), first(METERS), *settings("data", horizon=horizon, stride=25)]
    return Experiment(f"{name}-{horizon}", flags, arms, claims)


def unseen_buildings(data: Path, full: bool) -> Experiment:
    """The paper's global models share one scaler. These also run with one per meter, as is our default."""
    small = {
        "ridge": [],
        "MLP": ["--model.width=256", *until_it_stops(300, 128, 4000, 2e-3)],
        "Transformer": [*SMALL_TRANSFORMER, *until_it_stops(300, 16, 1000, 5e-3)],
    }
    files = {"ridge": "linear_regression", "MLP": "mlp", "Transformer": "transformer"}
    models = {name: [config(f"building-load/{files[name]}"), *small[name] * (not full)] for name in small}
    arms = [Arm("Persistence", ["--model=Persistence"], seeds=1)]
    arms += [Arm(name, [*flags, "--data.scaler=meter"], folds=3) for name, flags in models.items()]
    arms += [Arm("MLP, one scaler", models["MLP"], folds=3), Arm("default", [], folds=3)]
    arms += [Arm("local ridge", [*models["ridge"], "--data.strategy=local"], seeds=1)]
    claims = [Claim(f"{name}, unseen", f"{name}, seen", 1.1, "series") for name in models]
    claims += [
        Claim("Transformer, unseen", other, over="series")
        for other in ("Persistence", "ridge, unseen", "MLP, unseen")
    ]
    claims.append(Claim("local ridge", "ridge, seen", over="series"))
    place = settings("data", timezone="America/New_York", country="US", horizon=24, stride=97)
    return Experiment(
        "unseen", [f"--data.path={data / 'fleets/bdg2/load.parquet'}", *place], arms, claims, "nmae"
    )


def lheureux(data: Path, lookback: int, horizon: int, full: bool) -> Experiment:
    """In small, one model serves all zones."""
    shared = [f"--data.lookback={lookback}", "--model.future_calendar=true"]
    shared += ["--data.strategy=global", *until_it_stops(250, 32, 1000, 3e-3)] * (not full)
    transformer = [
        config("lheureux/transformer"),
        *shared,
        *settings("model", feedforward=64, dropout=0) * (not full),
    ]
    seq2seq = [config("lheureux/seq2seq"), *shared, *["--model.width=64"] * (not full)]
    arms = [
        Arm(f"{name}{suffix}", [*flags, f"--model.teacher_forcing={forcing}"])
        for suffix, forcing in (("", "false"), (" on true loads", "true"))
        for name, flags in (("Transformer", transformer), ("Seq2Seq", seq2seq))
    ]
    arms.append(Arm("default", ["--data.strategy=global"], seeds=1))
    claims = [Claim(f"Transformer{how}", f"Seq2Seq{how}", over="series") for how in ("", " on true loads")]
    flags = [config("gefcom2012/lheureux"), f"--data.path={data / 'gefcom2012' / FLEETS['gefcom2012']}"]
    flags += settings("data", horizon=horizon, stride=25)
    return Experiment(f"lheureux-{lookback}-{horizon}", flags, arms, claims, "mape")


def rlidt(data: Path, full: bool) -> Experiment:
    budget = searches.Budget(30, 1000, 5000, 64) if full else searches.Budget(8, 100, 600, 16)
    arms = [
        Arm(name, budget.flags_of(name), train=partial(searches.random_search, budget, name))
        for name in searches.SPACES
    ]
    claims = [Claim("RLIDT", arm.name) for arm in arms]
    arms.append(Arm("RLIDT", budget.flags_of("RLIDTTransformer"), train=partial(searches.agent, budget)))
    arms.append(Arm("default", ["--data.lookback=null"], seeds=1))
    flags = [config("panama/rlidt"), f"--data.path={data / 'panama/load_weather_2019_2020.csv'}"]
    return Experiment("rlidt", flags, arms, claims)


def experiments(data: Path, full: bool) -> Iterator[Experiment]:
    yield lheureux(data, 12, 24, full)
    yield unseen_buildings(data, full)
    yield rlidt(data, full)
    yield from (strategies(data, name, horizon, full) for horizon in (24, 96) for name in FLEET_NAMES)
