"""How well months and years are forecast without training."""
