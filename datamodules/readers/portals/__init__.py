"""Known exports. Each YAML file here is a partial plan, whose columns are the signature of its header."""

from functools import cache
from importlib.resources import files

from metercast.datamodules.readers.plan import ReadPlan, TablePlan


@cache
def portal_plans() -> list[TablePlan]:
    paths = sorted((path for path in files(__name__).iterdir() if path.name.endswith(".yaml")), key=str)
    plans = (ReadPlan.from_yaml(path.read_text(encoding="utf-8"), path.name) for path in paths)
    return [table for plan in plans for table in plan.tables]


def find_portal(header: list[str]) -> TablePlan | None:
    """Return the portal with the longest signature that the header has in full."""
    names = set(header)
    fitting = (plan for plan in portal_plans() if plan.columns.keys() <= names)
    return max(fitting, key=lambda plan: len(plan.columns), default=None)
