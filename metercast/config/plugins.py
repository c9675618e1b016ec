"""--plugin: a user's file or module with models of their own. Only a flag or a config names one."""

import hashlib
import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

from metercast.config.layers import Layer
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.settings import absolute


def take_plugins(given: Layer) -> list[str]:
    """Remove the plugins from a layer and return them. Files get absolute paths."""
    plugins = given.values.pop("plugin", None) or []
    names = [plugins] if isinstance(plugins, str) else plugins
    return list(dict.fromkeys(absolute(name) if _is_file(name) else name for name in names))


def import_plugin(plugin: str) -> ModuleType:
    if _is_file(plugin) and not Path(plugin).is_file():
        raise InputError(Message("There is no file {plugin}. Check {option.plugin}.", plugin=plugin))
    try:
        return _import_file(Path(plugin)) if _is_file(plugin) else _import_module(plugin)
    except InputError:
        raise
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == plugin]
        place = f", line {frames[-1].lineno}" if frames else ""
        problem = f"The plugin {plugin}{place} cannot be imported: {type(error).__name__}: {error}"
        raise InputError(problem + Message(". Correct it, or check {option.plugin}.")) from None


def _is_file(plugin: str) -> bool:
    return plugin.endswith(".py") or Path(plugin).name != plugin


def _import_module(name: str) -> ModuleType:
    """Import a module, also from the current folder, as `python -m` would."""
    sys.path.append(str(Path.cwd()))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(Path.cwd()))


def _import_file(path: Path) -> ModuleType:
    # Named for its path, so that it hides no other module and is the same in every process.
    name = f"metercast_plugin_{hashlib.blake2b(bytes(path), digest_size=6).hexdigest()}"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise InputError(
            Message("{path} is not a Python file. Give {option.plugin} one that ends in .py.", path=path)
        )
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
