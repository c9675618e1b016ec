"""Stored settings from before ProfileMLP had more than one form keep the one that they were made with."""

from typing import Any

PLAIN_FORM = {"block_layers": 2, "compress_peaks": False, "like_days": False}


def keep_plain_form(model: Any) -> None:
    """In a stored `model` section, also for a Blend's members. What is malformed is left to the parser."""
    if not isinstance(model, dict) or not isinstance(settings := model.get("init_args"), dict):
        return
    if model.get("class_path") == "ProfileMLP":
        model["init_args"] = PLAIN_FORM | settings
    elif model.get("class_path") == "Blend":
        members = settings.get("members") or ["ProfileMLP", "LinearRegression"]
        settings["members"] = [_plain(each) for each in members] if isinstance(members, list) else members


def _plain(member: Any) -> Any:
    entry = member if isinstance(member, dict) else {"model": member}
    return PLAIN_FORM | entry if entry.get("model") == "ProfileMLP" else member
