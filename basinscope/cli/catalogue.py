"""Models, as text or as JSON."""

import textwrap
from typing import Any

import basinscope as bs
from basinscope.cli.console import print_json, remark, say, table
from basinscope.models.catalogue import names


def list_all(json: bool) -> None:
    known = {name: bs.load_model(name) for name in names()}
    if json:
        print_json({"models": [_content(model) for model in known.values()]})
        return
    say("Show one with: basinscope models NAME")
    table(
        [
            {
                "name": name,
                "states": ", ".join(model.states),
                "source": textwrap.shorten(model.citation, 60, placeholder=" ..."),
            }
            for name, model in known.items()
        ]
    )


def show(model: "bs.Model", json: bool) -> None:
    from basinscope.models import entries

    if json:
        print_json(_content(model) | {"conserved": _laws(model)})
        return
    say(model.name)
    for text in filter(None, (model.citation, *model.notes.strip().split("\n\n"))):
        say(f"\n{textwrap.fill(text, 100)}")
    if model.equations:
        say("\n" + "\n".join(f"  {line}" for line in model.equations))
    table([{"parameter": name, "default": entries.in_words(value, 10)} for name, value in model.params.items()])
    table(
        [
            {
                "state": state,
                "box": f"{low:g} to {high:g}",
                "start": model.start.get(state),
                "role": "population" if state in model.populations else "angle" if state in model.angles else "",
            }
            for state, (low, high) in model.box.items()
        ]
    )
    if laws := _laws(model):
        table(
            [{"conserved": law["formula"], "parameter": law["name"], "total": f"{law['total']:.10g}"} for law in laws]
        )
        if not model.totals:
            say("\nWith --totals (totals=True), each is held at the value of its parameter.")


def suggest_totals(model: "bs.Model") -> None:
    """Name the option that turns a continuum of equilibria into single ones, if the model has use for it."""
    if not model.totals and (laws := _laws(model)):
        sums = " and ".join(law["formula"] for law in laws)
        remark(f"The model conserves {sums}, so its equilibria are not isolated. Add --totals to hold that fixed.")


def _laws(model: "bs.Model") -> list[dict[str, Any]]:
    if model._jumps_about or model._noise:
        return []
    laws = bs.conservation_laws(model)
    columns = (laws[name].values.tolist() for name in ("law", "formula", "total"))
    return [{"name": name, "formula": formula, "total": total} for name, formula, total in zip(*columns)]


def _content(model: "bs.Model") -> dict[str, Any]:
    from basinscope.models import entries

    fields = ("name", "states", "equations", "params", "box", "start", "populations", "angles", "citation", "notes")
    return {field: getattr(model, field) for field in fields} | {"params": entries.plain(model.params)}
