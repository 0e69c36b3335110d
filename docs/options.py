"""Writes options.md from the declarations in `jaxsd/settings/run.py`: `python -m docs.options`."""

from pathlib import Path

from jaxsd.settings.run import OPTIONS
from jaxsd.settings.species import SPECIES_OPTIONS

PAGE = Path(__file__).with_suffix(".md")


def page() -> str:
    lines = [
        "# Options of a run\n",
        "Each is a key of a settings or sweep file, an attribute of the run's file, and, with dashes, a flag of "
        "`jaxsd run`.\n",
        "| Key | Default | Unit | Meaning |\n|---|---|---|---|",
    ]
    for option in OPTIONS.values():
        if option.help:
            default = "" if option.default is None else str(option.default).lower()
            lines.append(f"| `{option.name}` | {default} | {option.unit} | " + option.help.replace("|", r"\|") + " |")
    own = [f"| `{option.name}` | {option.help} |" for option in SPECIES_OPTIONS.values() if option.help]
    shared = ", ".join(f"`{option.name}`" for option in SPECIES_OPTIONS.values() if not option.help)
    lines += ["\n## Species\n", "Each `[[species]]` table of a [mixture](bodies.md#mixtures) has these keys.\n"]
    lines += ["| Key | Meaning |\n|---|---|", *own, f"\nIt may also have its own value of these options: {shared}."]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
