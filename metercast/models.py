"""The built-in models by their short names, such as `metercast.models.Transformer`."""

from lightning_modules.catalogue import models as _models

globals().update(_models())
__all__ = list(_models())
