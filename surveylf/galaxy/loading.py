"""A Galaxy from a preset's name, a TOML file or a table of settings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from surveylf.core import thresholds
from surveylf.core.errors import unknown_name
from surveylf.core.files import PathLike, read_toml
from surveylf.core.section import parse
from surveylf.galaxy.models import Model, traits_of
from surveylf.galaxy.parameters import Galaxy

DEFAULT_PRESET = "solar-neighbourhood"

WHOLE_PRESET = "milky-way-2"

# Tried beside the default when no Galaxy is named. The default was tuned on Tycho-2 alone.
_LOCAL_PRESETS = (DEFAULT_PRESET, "local-disc")

_PRESETS = Path(__file__).parent / "presets"


GalaxySetting = Galaxy | Mapping[str, Any] | PathLike
"""A preset's name, a TOML file or a table of settings, as for `surveylf.run`."""


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_galaxy(setting: Galaxy | Mapping[str, Any] | PathLike | None = None) -> Galaxy:
    """The Galaxy that `setting` names. A table with `base = "preset"` lists only what differs.

    Parameters
    ----------
    setting : str, path, dict or Galaxy, optional
        A preset's name, a TOML file or a table of its keys. The default is solar-neighbourhood.

    Returns
    -------
    Galaxy
        Every number of it.
    """
    if isinstance(setting, Galaxy):
        return setting
    if isinstance(setting, Mapping):
        return _from_table(setting, "galaxy")
    if setting is None or setting in preset_names():
        return _from_table(_preset(str(setting or DEFAULT_PRESET)), "preset")
    if Path(setting).suffix != ".toml" and not Path(setting).is_file():
        raise unknown_name("Galaxy preset", str(setting), preset_names())
    return _from_table(read_toml(setting), setting)


def _presets_for(model: Model | None, depth: float) -> tuple[str, ...]:
    if model is not None:
        return (WHOLE_PRESET,) if traits_of(model).is_global else _LOCAL_PRESETS
    local = _LOCAL_PRESETS if depth <= thresholds.WHOLE_BEYOND_DEPTH else ()
    return (*local, WHOLE_PRESET)


def candidate_galaxies(
    setting: Galaxy | Mapping[str, Any] | PathLike | None, model: Model | None, depth: float
) -> list[Galaxy]:
    """The Galaxy that `setting` names or, if it names none, those that suit the model and depth."""
    if setting is not None:
        return [load_galaxy(setting)]
    return list(map(load_galaxy, _presets_for(model, depth)))


def _preset(name: str) -> dict[str, Any]:
    if name not in preset_names():
        raise unknown_name("Galaxy preset", name, preset_names())
    return read_toml(_PRESETS / f"{name}.toml")


def _from_table(table: Mapping[str, Any], source: object) -> Galaxy:
    changes = dict(table)
    if "base" not in changes:
        return parse(Galaxy, changes, source)
    base = _preset(str(changes.pop("base")))
    merged = base | {"name": f"{base['name']}, changed"}
    for key, value in changes.items():
        old = base.get(key)
        tables = isinstance(value, Mapping) and isinstance(old, dict)
        same_kind = tables and value.get("kind", base[key].get("kind")) == base[key].get("kind")
        merged[key] = base[key] | dict(value) if same_kind else value
    return parse(Galaxy, merged, source)
