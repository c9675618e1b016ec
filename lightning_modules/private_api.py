"""Every use of a private name of Lightning, jsonargparse, argparse or scikit-learn. A test pins each.

It imports none of these libraries itself, as `--help` must not wait for torch.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from argparse import Action, ArgumentParser

    from lightning.pytorch import Trainer
    from lightning.pytorch.strategies import Strategy


def keep_signal_handlers(trainer: "Trainer") -> None:
    """Keep Lightning's handlers out: they exit with 0 as if the work were done, and can deadlock DDP."""
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]


def can_resume_here(trainer: "Trainer") -> bool:
    """Tell whether a checkpoint after this batch would resume without losing a validation or gradients."""
    loop = trainer.fit_loop
    assert loop._data_fetcher
    validates = loop.epoch_loop._should_check_val_fx(loop._data_fetcher)
    return not (validates or loop._should_accumulate() or trainer.is_last_batch)


def trains_in_copies(strategy: "Strategy") -> bool:
    """Tell whether the strategy spawns or forks, and so would leave the caller's own model untrained."""
    return getattr(strategy, "_start_method", "popen") != "popen"


def flags_of(parser: "ArgumentParser") -> dict[str, "Action"]:
    return {action.dest: action for action in parser._actions if action.option_strings}


def type_hint_of(flag: "Action") -> Any:
    return getattr(flag, "_typehint", None)


def boosted_trees(booster: Any) -> tuple[float, list[Any]]:
    """Return the first guess of scikit-learn's histogram booster, and each tree's array of nodes."""
    return float(booster._baseline_prediction.item()), [tree.nodes for (tree,) in booster._predictors]
