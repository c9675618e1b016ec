"""The built-in models by their short names, such as `metercast.models.Transformer`."""

from metercast.lightning_modules.catalogue import models as _models

_built_in = _models()
globals().update(_built_in)
__all__ = list(_built_in)
