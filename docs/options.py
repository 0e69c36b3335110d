"""Writes options.md from the declarations in `jaxsd/model/settings.py`: `python -m docs.options`."""

from pathlib import Path

from jaxsd.model.settings import OPTIONS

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
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
