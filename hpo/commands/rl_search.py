"""`rl-search`: the agent tunes RLIDT's Transformer, from its learned policy or in the paper's form."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from metercast.config.flags import read_arguments
from metercast.config.layers import FlatSettings
from metercast.config.memory import refusing_lack_of_memory
from metercast.config.options import RlSearchOptions
from metercast.config.parsing import command_parser
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Setting
from metercast.datamodules.panel.timegrid import parse_duration
from metercast.hpo.rl.agent import AgentSettings
from metercast.hpo.rl.agent_files import is_learned, read_agent
from metercast.hpo.rl.environment import STEERED, EpisodeSettings
from metercast.hpo.rl.learned_search import search_with_learned_policy
from metercast.hpo.rl.paper_search import search_with_shared_weights
from metercast.hpo.spaces.search import Search, check_search, read_search
from metercast.hpo.studies.worker import quiet_optuna
from metercast.lightning_modules.models.transformers import RLIDTTransformer
from metercast.training.cluster import current_cluster
from metercast.training.processes import devices_to_launch
from metercast.training.trainers import quiet_lightning

OF_THE_PAPERS_FORM = ("warmup", "agent", "episode")
"""The flags, and sections of flags, that only the paper's form has."""


def main(command: str, args: Sequence[str]) -> int:
    if current_cluster():
        raise InputError("The agent steers one training. Start rl-search as one task, as with `srun -n 1`.")
    search = read_rl_search(args)
    timeout = search.options.timeout
    seconds = parse_duration(timeout, Setting("option.timeout")).total_seconds() if timeout else None
    with quiet_lightning(), quiet_optuna(), refusing_lack_of_memory():
        valid = check_rl_search(search)
        form = search_with_shared_weights if _shares_weights(search, args) else search_with_learned_policy
        form(search, valid, seconds)
    return 0


def read_rl_search(args: Sequence[str]) -> Search[RlSearchOptions]:
    parser = command_parser(RlSearchOptions)
    parser.add_class_arguments(AgentSettings, "agent")
    parser.add_class_arguments(EpisodeSettings, "episode")
    search = read_search(parser, args, RLIDTTransformer.__name__)
    if search.options.episodes is not None and search.options.episodes < 1:
        raise InputError("--episodes must be 1 or more.")
    if (search.options.warmup or 0) < 0:
        raise InputError("--warmup must be 0 or more.")
    return replace(search, space=replace(search.space, score="mse_scaled"))


def check_rl_search(search: Search[RlSearchOptions]) -> FlatSettings:
    """Refuse what the agent cannot steer, and return settings that make a valid config."""
    valid, elsewhere = check_search(search), "`metercast tune --sampler reinforce` searches anything."
    if others := [name for name in search.space.parameters if name not in STEERED]:
        raise InputError(f"rl-search changes only {list_names(STEERED)}, not {others[0]}. {elsewhere}")
    config = search.config(valid)
    if not issubclass(config.model.kind, RLIDTTransformer) or config.source:
        remedy = "Leave out --model and --init_from."
        raise InputError(f"rl-search trains a new RLIDTTransformer. {remedy} {elsewhere}")
    if devices_to_launch(config.trainer):
        remedy = "Leave out --trainer.devices."
        raise InputError(f"The agent steers one training on one device. {remedy} {elsewhere}")
    return valid


def _shares_weights(search: Search[RlSearchOptions], args: Sequence[str]) -> bool:
    """A search has the paper's form if it has a setting of that form, or starts from such an agent."""
    given = [
        key for key in read_arguments("rl-search", args).values if key.split(".")[0] in OF_THE_PAPERS_FORM
    ]
    given += ["shared_weights"] * search.options.shared_weights
    flag, agent = "--output", search.output / "agent.pt"
    if not agent.exists():
        if not search.options.agent_from:
            return bool(given)
        flag, agent = "--agent_from", Path(search.options.agent_from)
    if (has_learned := is_learned(read_agent(agent, flag))) and given:
        problem = f"--{given[0]} belongs to the paper's form, but {agent} is an agent of the learned form."
        raise InputError(f"{problem} Leave out --{given[0]}, or choose another {flag}.")
    return not has_learned
