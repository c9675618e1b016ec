"""Units of power and energy."""

PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
UNITS = {f"{prefix}{base}".lower(): f"{prefix}{base}" for prefix in PREFIXES for base in ("W", "Wh")}


def parse_unit(text: str) -> str:
    """Return the usual spelling of a known unit, and any other unit as given."""
    return UNITS.get(text.strip().lower(), text.strip())


def is_energy(unit: str | None) -> bool:
    return unit is not None and unit.lower().endswith(("wh", "vah", "varh"))


def conversion_factor(unit: str, wanted: str, hours: float | None = None) -> float | None:
    """Return the factor between two known units, or None. Power and energy need a step's `hours`."""
    if unit == wanted:
        return 1.0
    to_energy = is_energy(wanted) - is_energy(unit)
    if not {unit, wanted} <= set(UNITS.values()) or (to_energy and hours is None):
        return None
    return PREFIXES[unit.partition("W")[0]] / PREFIXES[wanted.partition("W")[0]] * (hours or 1.0) ** to_energy
